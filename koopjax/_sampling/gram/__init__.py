"""Samplers of the change in the Gram matrix of the stack [z_t, …, z_{t+d}]. They serve every fit."""
