"""How far to trust an estimate: uncertainty, observability, bad data and meter placement."""
