"""Conditions and regions, the coefficients that meet them, and reports."""
