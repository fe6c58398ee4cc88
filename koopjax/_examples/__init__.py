"""Synthetic systems and recordings, for the shipped studies and for trying the commands."""
