"""Errors, arrays, columns and printing, which every layer uses."""
