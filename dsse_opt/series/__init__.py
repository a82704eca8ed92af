"""Readings with a time column: one model, many snapshots."""
