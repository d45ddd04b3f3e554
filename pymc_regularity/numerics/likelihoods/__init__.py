"""Compiled log densities and their gradients."""
