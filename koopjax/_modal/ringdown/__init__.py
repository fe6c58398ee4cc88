"""The ringdown model: damped waves under white sensor noise, fitted by maximum likelihood.

    x(t) = offset + Σ_k Re(a_k · exp(s_k · t)) + white noise

`identify` runs the fit: `hankel_dmd` gives starting poles, `variable_projection` refines them,
`order_selection` adds and drops poles by their `significance`, and `sidebands` rejoins split ones.
`adequacy` tests whether the model holds, `quality_flags` and `uncertainty` judge each mode, and `summary`
turns all of it into a `ModelFit`.
"""
