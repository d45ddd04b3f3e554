"""Input and output distance functions."""
