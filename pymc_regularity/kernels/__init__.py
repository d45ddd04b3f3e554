"""Numerical kernels and Markov chains. They know arrays, not PyMC or economics."""
