"""One module for each kind of result. It defines `PAGE`, a `parts.Page`, and is named in `write.py`."""
