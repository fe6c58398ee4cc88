"""Which columns become the record's channels, and which rows are complete.

`columns` does this for an ordinary table, one column at a time, and `block` for a grid or a very wide table,
as one matrix. Both use `selection` (names and options), `screening` (what is a measurement), `missing`
(missing values) and `angles`.
"""
