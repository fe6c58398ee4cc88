"""Synthetic data: `recordings` for trying the commands, and `simulate` for the shipped studies."""
