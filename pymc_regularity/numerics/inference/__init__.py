"""The null law of a test, and the probability of a rare set."""
