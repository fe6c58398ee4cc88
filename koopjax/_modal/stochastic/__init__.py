"""The stochastic model: modes that random loads drive, with or without a ringdown, under any sensor noise.

`result.fit_stochastic` is the entry point, and `identify.identify` runs the fit that it reports.
The other modules, in the order in which a record passes through them:

    timeline         The record on an even grid, and its decimation.
    disturbances     Faults, switching and spikes, whose rows are cut out.
    tones            Steady forced oscillations, which are fitted and subtracted.
    bands            The frequency bands, and the rate at which each is fitted.
    series           The few components of one band that are fitted.
    subspace         Starting models of every order, by canonical variate analysis.
    innovations      The maximum-likelihood fit of one order.
    orders           The choice of the order.
    poles            The poles of one fit, with their first-order covariance.
    order_averaging  Each pole averaged over several orders, with its full covariance.
    quality_flags    The reasons to doubt a pole.
    free_decay       A sharper fit of a ringdown that the loads leave alone.
    terms            Poles and tones in the record's own rows and channels.
    simulation       Fitted values, spectra and simulated records of a fitted model.
    coloured_noise   The special case of a ringdown with no random loads.

Time is counted in rows throughout. A pole's exponent is s = log λ. Its decay rate is −Re s, which is also the
half-width of its line in the spectrum, and its angular frequency is Im s, in radians a row.

A threshold that is called tuned was set on the records of `bench/loads` with seed 0. The published coverage
is measured with other seeds.
"""
