"""Read pandapower networks, without importing pandapower."""
