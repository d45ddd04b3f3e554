"""Functional forms, each stated once as a PyTensor graph."""
