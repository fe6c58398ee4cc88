"""The sensors, and the length of record, that a wanted interval needs.

`budget` is the entry point. A `target.Target` gives the variance of one quantity as a function of the
sensors'
noise: `mode_targets` for a frequency or a damping, and `operator_target` for elements of K. `allocate` finds
the cheapest sensors that keep that variance small enough.

Throughout, the unknown is `log_factors`: the logarithm of each channel's sigma over its present one.
"""
