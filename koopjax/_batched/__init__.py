"""Eigen-solvers for batches of small matrices. The engine and the public `linalg` both enter here."""

from .lanes import SHORT, copied, reduced, stored
from .qr import decompose, needs_balance
from .select import SOLVERS, Eigenpairs, eigenpairs, eigenvalues, faster_solver
from .similar import on_gpu as eigenvalues_near

__all__ = [
    "SHORT",
    "SOLVERS",
    "Eigenpairs",
    "copied",
    "decompose",
    "eigenpairs",
    "eigenvalues",
    "eigenvalues_near",
    "faster_solver",
    "needs_balance",
    "reduced",
    "stored",
]
