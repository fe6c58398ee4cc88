"""`koopjax.fit`: the operator behind one noisy record, with intervals.

The steps run in this order, and docs/fit.md explains the method. `problem` joins the first five.

1. `trend` removes offsets, and `components` reduces a record of very many channels to a few.
2. `noise_level` estimates the sensor noise from lagged products, and `sensor_noise` chooses between that and
a
   stated sigma.
3. `surrogate` makes a denoised copy of the record, and `feature_noise` works out what noise adds to the Gram
   matrix of its features.
4. `regression` subtracts that, chooses the rank with the thresholds of `chance`, and solves for the operator.
5. `process_noise` measures the random forcing that is left in the residual.
6. `graph` repeats the estimate of sigma and the regression for each realization of the noise, with the
analytic
   variance beside it. `posing` builds its arguments, and `simulation` runs it.
7. `reliability` decides which modes can be trusted, and `assembly` builds the result with `shapes` and
   `messages`.

Steps 1 to 5 run once, in NumPy, because they decide the shapes of the arrays that the graph compiles for.
"""
