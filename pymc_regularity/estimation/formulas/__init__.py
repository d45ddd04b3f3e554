"""Formulas: reading them as typed, and telling which are safe to evaluate."""
