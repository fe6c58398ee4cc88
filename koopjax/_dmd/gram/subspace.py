"""Old names, kept until the last of their users has switched."""

# ruff: noqa
# mypy: ignore-errors
# fmt: off
from ..subspace import iterative as tracked, by_decomposition as exact
