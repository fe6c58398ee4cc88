"""One function a figure. Each takes a result and returns a matplotlib Figure."""
