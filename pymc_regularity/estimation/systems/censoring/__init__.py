"""The parts of the likelihood and the sampler of shares that are cut at zero."""
