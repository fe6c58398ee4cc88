"""Noise measured in the record itself. `from_record` chooses among these."""
