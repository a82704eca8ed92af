"""Pyomo model -> compiled problem -> solver. Nothing here knows of power systems."""
