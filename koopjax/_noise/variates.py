"""Old names, kept until the last of their users has switched."""
# ruff: noqa
# mypy: ignore-errors
# fmt: off
variate_of = lambda d: d.variate
fixed_draws = lambda d, n: d.fixed_draws(n)
draws = lambda v, key, shape: v.__self__.draw(key, shape)
