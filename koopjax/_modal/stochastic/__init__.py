"""Modes that random forces drive, with or without a ringdown, under sensor noise of any colour."""
