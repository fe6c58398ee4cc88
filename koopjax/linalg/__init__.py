"""Eigenvalues and eigenvectors of batches of small real matrices."""
