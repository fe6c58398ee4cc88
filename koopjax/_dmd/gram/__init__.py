"""Every fit as a function of the Gram matrix of the delayed copies, and how noise moves that matrix."""
