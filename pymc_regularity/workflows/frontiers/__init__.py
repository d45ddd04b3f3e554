"""Fitting frontiers, and what follows from a fit."""
