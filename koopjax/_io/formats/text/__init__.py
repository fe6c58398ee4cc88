"""Cells of text, from a delimited file or a sheet, as named and typed columns."""
