"""The `koopjax` command line.

`main` parses the words with `arguments`, looks the command up in `interface`, and runs it. Each command is
one file in `commands/`. Those that compute a result from a record share `analysis`.
"""
