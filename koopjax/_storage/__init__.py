"""Files on disk: how they are encoded, whose they are, and which study a folder holds.

- `codec` and `csv_text` turn results into JSON, arrays and tables.
- `files` makes every write and deletion, under the folder's `lock`.
- `ownership` decides which files may be replaced, and asks `fingerprints` where no ledger tells.
- `identity` decides whether a folder holds the same study as the one about to run.

A new kind of result, or a new table, needs no change here. Only `fingerprints` lists tables and figures
by name, to recognize those of the first release.
"""
