"""Moved to `_storage.codec`."""

from .._storage.codec import plain

__all__ = ["plain"]
