"""Eigen-solvers for batches of small matrices. The engine and the public `linalg` both enter here."""

from .lanes import copied, stored
from .qr import decompose, needs_balance
from .select import SOLVERS, Eigenpairs, eigenpairs, eigenvalues, faster_solver

__all__ = [
    "SOLVERS",
    "Eigenpairs",
    "copied",
    "decompose",
    "eigenpairs",
    "eigenvalues",
    "faster_solver",
    "needs_balance",
    "stored",
]
