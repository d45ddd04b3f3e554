"""The PyMC layer: constraint, likelihoods, distribution and steps."""
