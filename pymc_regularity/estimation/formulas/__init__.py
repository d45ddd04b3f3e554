"""Formulas: from text to factors, from factors to terms, and from terms to a matrix."""
