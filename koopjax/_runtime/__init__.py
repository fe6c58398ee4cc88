"""The machinery that runs chunks: devices, compiled kernels, the loop over them, and checkpoints."""
