"""What is fitted: dictionaries, noise models and estimators."""
