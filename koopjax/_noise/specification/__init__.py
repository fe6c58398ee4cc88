"""Parsing what the user states about the sensors: `sigma`, `gain`, `offset` and `noise_filter`.

`channel_map` assigns an option's entries to channels, and `sizes` reads the forms that are plain numbers.
`datasheet` holds the rules for entries such as `tve:1%`, and `filters` those for entries such as `ar:0.8`.
"""
