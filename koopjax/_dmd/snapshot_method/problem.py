"""Old names, kept until the last of their users has switched."""

# ruff: noqa
# mypy: ignore-errors
# fmt: off
from ..fits.snapshot_method import SnapshotProblem as Problem, RowFilter as Shaping, pose_snapshot_problem as pose_problem, snapshot_singular_values as singular_values
