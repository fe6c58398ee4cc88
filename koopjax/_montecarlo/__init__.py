"""The Monte Carlo, as pure functions that JAX can trace."""
