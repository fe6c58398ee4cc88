"""Moved to `koopjax._batched`."""

from .._batched import faster_solver

__all__ = ["faster_solver"]
