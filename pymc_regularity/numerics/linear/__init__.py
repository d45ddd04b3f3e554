"""Compiled linear algebra for small matrices."""
