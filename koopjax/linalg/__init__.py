"""Eigenvalues and eigenvectors of batches of small real matrices, in plain JAX.

`eig` and `eigvals` are public. The private modules serve the rest of the package:

- `_eigen`: the eigen-solvers, and the choice among them.
- `_small`: products and Cholesky solves on many small matrices.
- `_lanes`: helpers for arrays whose last axis is the batch, and hints to the compiler.
- `_elementary`, `_batches`, `_platforms`: vectorized logarithm and angle; mapping in bounded memory; and the
  choice between a CPU's program and a GPU's.
"""

from ._api import eig, eigvals
from ._eigen import Eigenpairs

__all__ = ["Eigenpairs", "eig", "eigvals"]
