"""The results that the public functions return: their fields, their text and their tables."""
