"""Projections, modes and starting points inside a domain."""
