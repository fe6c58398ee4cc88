"""The Monte Carlo engine: one traced graph that holds the theory and the realizations, and what runs it.

`program` says what shapes the graph, and `graph` has its two halves. The set-up (`set_up`) poses the fit,
works out its theory and builds a sampler. A chunk draws realizations and accumulates their `statistics`.
`stream` runs chunks until there are enough, and `checkpointer` saves them on the way.
"""
