"""Noise estimated from the record itself: its size, its colour and the rounding of its values."""
