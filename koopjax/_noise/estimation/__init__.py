"""Noise estimated from the record itself: its size, its colour and the rounding of its values.

- `differences` is the default estimator of sigma, and `residuals` holds the paper's two.
- `wide` is the default where there are more channels than rows, and `pooling` combines such channels.
- `colour` fits a filter to the noise, and `quantization` finds the step to which values were rounded.
- `selection` holds the types that all of them take and return.
"""
