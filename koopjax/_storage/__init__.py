"""Files on disk: how they are encoded, whose they are, and which study a folder holds."""
