"""The variance of the operator by formula, with no sampling.

`published` has the paper's formulas. The analytic theory holds with signal too: `closed_form` gives it for a
plain fit, and `gram` for any other. `finite_sample` adds the terms of order 1/m, and `spectral` carries the
result to eigenvalues and eigenvectors. Labels such as (P3) name equations in docs/derivation.md.
"""
