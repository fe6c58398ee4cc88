"""The entry points, which take a record to a result."""
