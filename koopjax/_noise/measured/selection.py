"""The former place of `Selection`, which lives in `estimation.selection`."""

from ..estimation.selection import Selection

__all__ = ["Selection"]
