"""Profit functions."""
