"""The sensors, and the length of record, that a wanted interval needs."""
