"""Old names, kept until the last of their users has switched."""

# ruff: noqa
# mypy: ignore-errors
# fmt: off
from .._dmd.whitening import zero_with_gradient_of
from .finite_sample import corrected_plain_variance as completed, inflate as inflated
