"""The machine under the mathematics: devices, memory, hosts, and compiling programs for them.

Nothing here knows about Koopman operators. `compiling` and `chunks` run any pure JAX function.
"""
