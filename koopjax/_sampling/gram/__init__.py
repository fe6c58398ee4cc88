"""Samplers of the Gram matrix, which serve every fit."""
