"""Derivatives of a form, worked out from its graph."""
