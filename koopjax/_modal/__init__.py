"""Damped oscillations fitted to one noisy record, and their uncertainty.

A pole is the exponent s of exp(s·t), with t in samples. A conjugate pair is kept as its member with a
positive imaginary part. The work is in NumPy, because the number of poles changes as a fit goes on.
"""
