"""The conductor-level network: elements, per-unit equations, reduction and power flow."""
