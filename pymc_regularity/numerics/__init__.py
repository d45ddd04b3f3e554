"""Numerical methods on arrays alone."""
