"""Times as people write them, time zones, intervals and resampling. It knows no network."""
