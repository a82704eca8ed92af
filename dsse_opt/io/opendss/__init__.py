"""Read OpenDSS models with OpenDSS's own engine."""
