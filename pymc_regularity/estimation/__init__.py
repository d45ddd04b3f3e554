"""Equations with an error structure."""
