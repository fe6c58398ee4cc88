"""Old names, kept until the last of their users has switched."""

# ruff: noqa
# mypy: ignore-errors
# fmt: off
from ..fits.base import Solvers
from ..fits.least_squares import LeastSquaresFit
from ..fits.truncated import TruncatedFit
from .features import record_columns as raw_columns
