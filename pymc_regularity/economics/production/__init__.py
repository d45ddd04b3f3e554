"""Production functions."""
