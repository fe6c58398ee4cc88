"""`Fit.forecast`: the readings to come, with a band that has been checked on the record.

The steps run in this order, and docs/forecast.md explains the method:

1. `request` checks the horizon, the start and the future inputs.
2. `system` turns the fit into a linear state-space model of the record, with its equilibrium.
3. `kalman` estimates that model's noise by maximum likelihood, and filters the readings.
4. `autoregression` predicts whatever the filter's errors still have in common from row to row.
5. `predictor` rolls the model forward, and gives the variance that noise and the start cause.
6. `realizations` rolls the fit's realizations forward in the graph, for the operator's error.
7. `fallback` forecasts without the operator, for a record that the operator describes poorly.
8. `backtest` repeats all this from earlier rows of the record. Its errors set the blend and correct the band.
9. `api` puts the result together.
"""
