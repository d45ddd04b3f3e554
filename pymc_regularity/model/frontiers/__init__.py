"""Skewed errors in PyMC."""
