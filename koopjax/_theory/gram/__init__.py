"""The analytic theory of any fit, from its gradient W in the Gram matrix."""
