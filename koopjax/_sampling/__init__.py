"""The samplers, which draw realizations of a fit under noise, and the table that chooses among them.

`base` declares the interfaces and `routes` makes the choice. A *direct* sampler draws noise on every sample
of the record. A *compressed* one draws only the few sums of the noise that the fit depends on, so its cost
does not grow with the record's length.
"""
