"""Tables written as text, and the grids of cells in spreadsheets.

`delimited` is the loader. It decodes the file (`decoding`), finds the delimiter (`fields`), the header
(`headers`), a rate stated above it (`preamble`) and whether channels are in rows (`transposing`). It then
parses the samples with pyarrow (`arrow`) or, if the rows are untidy, cell by cell (`rows`). A file with
thousands of fields in a line takes a path of its own (`wide`).
"""
