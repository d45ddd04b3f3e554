"""Fitting systems of equations, and what follows from a fit."""
