"""The steps of `modes`: choose a model, turn its fit into a result, and check the intervals."""
