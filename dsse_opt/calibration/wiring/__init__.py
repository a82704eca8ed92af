"""The search for faults of wiring, and the kinds of fault that compete in it."""
