"""Mappings: a measured quantity in terms of a formulation's variables."""
