"""Constraints: bounds and other prior knowledge."""
