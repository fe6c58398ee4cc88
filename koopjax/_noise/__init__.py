"""The noise model: a sensor reads (1 + gain error) × signal + offset + noise.

From the user's options and the record to numbers:

- `sensors.resolve_noise` is the entry point, and returns a `sigma.Noise`. `sigma.resolve_sigma` does the same
  where only white noise is modelled.
- `specification` parses what the user states: numbers, datasheet figures and filters.
- `from_record` and `estimation` find what the user does not state, and `rounding` sets a floor under it.
- `channels` tells angles and frequencies from other channels, and `filter_design` makes the standard filters.

From those numbers to moments and draws: `covariance`, `filtering`, `distribution`, `calibration`, `layout`
and `random`.
"""
