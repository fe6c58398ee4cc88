"""Old names, kept until the last of their users has switched."""

# ruff: noqa
# mypy: ignore-errors
# fmt: off
from ..fits.snapshot_method import SnapshotChange
