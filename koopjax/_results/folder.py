"""Moved to `_storage.identity`."""

from .._storage.identity import REPLACE, check_same, identify

__all__ = ["REPLACE", "check_same", "identify"]
