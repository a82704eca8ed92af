"""Readings: their table, where they sit in a network, and simulated meters."""
