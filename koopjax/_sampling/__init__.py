"""The samplers, which draw how noise changes the Gram matrix of a record."""
