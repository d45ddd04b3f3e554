"""Markov chains that stay inside a domain."""
