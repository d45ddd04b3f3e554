"""Deciding a matrix inequality over infinitely many points."""
