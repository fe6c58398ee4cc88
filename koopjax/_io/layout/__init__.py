"""Rearrange the shapes that files come in to one row for each sample and one column for each channel.

`variables` builds a table from named arrays, with the help of `companions` and `orientation`. `long_tables`
pivots a table with a row for each point and time, and `clocks` merges devices that each have their own time.
Both use `align`. `runs` finds the column that tells separate runs apart.
"""
