"""Eigen-solvers for batches of small matrices. The engine and the public `linalg` both enter here.

`select` names three solvers and chooses among them:

- `qr`, the general one: `balance`, then `hessenberg`, then `schur`, then `vectors`.
- `similar`, for matrices that resemble each other: `hessenberg`, then `aberth`.
- `lapack`, which is called for one matrix at a time.
"""

from .._lanes import MAX_UNROLLED_ORDER, copy_barrier, fusion_barrier, reduced
from .qr import decompose, needs_balance
from .select import SOLVERS, Eigenpairs, eigenpairs, eigenvalues, faster_solver
from .similar import on_gpu as eigenvalues_near

__all__ = [
    "MAX_UNROLLED_ORDER",
    "SOLVERS",
    "Eigenpairs",
    "copy_barrier",
    "decompose",
    "eigenpairs",
    "eigenvalues",
    "eigenvalues_near",
    "faster_solver",
    "fusion_barrier",
    "needs_balance",
    "reduced",
]
