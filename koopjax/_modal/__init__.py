"""Modal analysis: the frequency and damping of a system's oscillations, with intervals, from one record.

A pole is the exponent s of exp(s·t), with t in rows. A conjugate pair is kept as its member with a positive
imaginary part. The work is in NumPy, because the number of poles changes as a fit goes on.

`modes` is the entry point. `fitting` chooses between the `ringdown` and the `stochastic` model, either of
which ends in a `model_fit.ModelFit`, and `assembly` turns that into the result.
"""
