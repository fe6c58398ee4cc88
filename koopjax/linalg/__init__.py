"""Eigenvalues and eigenvectors of batches of small real matrices, in plain JAX."""

from ._api import eig, eigvals
from ._eigen import Eigenpairs

__all__ = ["Eigenpairs", "eig", "eigvals"]
