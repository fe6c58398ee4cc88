"""One module for each command, with its help, its flags and what it does.

Each module defines `COMMAND`, and is named in `interface.py`. All of them are imported for `koopjax --help`,
so they import NumPy, JAX and matplotlib only inside their `run` functions.
"""
