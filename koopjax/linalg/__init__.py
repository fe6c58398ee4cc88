"""Eigenvalues and eigenvectors of batches of small real matrices, in plain JAX."""

from .._batched import Eigenpairs
from ._api import eig, eigvals

__all__ = ["Eigenpairs", "eig", "eigvals"]
