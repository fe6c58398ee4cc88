"""Each kind of fit as a function of Δ, the amount by which a Gram matrix differs from its mean.

| module | the fit |
|---|---|
| `least_squares` | Least squares on all features. |
| `full_rank` | Any other estimator on all features. |
| `truncated` | Any estimator on each realization's own leading directions. |
| `snapshot_method` | The same from the products of snapshots, for records with more features than pairs. |
"""
