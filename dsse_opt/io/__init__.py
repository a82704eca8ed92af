"""Read networks and readings from files, and write results."""
