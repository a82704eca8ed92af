"""Read power-grid-model datasets, without importing power-grid-model."""
