"""One loader for each file format, and `detect`, which chooses among them.

A loader returns a `Table` or `NamedArrays`, and decides nothing about time or channels. Each imports its
library only when it is called, so that reading one format does not pay for the others.
"""
