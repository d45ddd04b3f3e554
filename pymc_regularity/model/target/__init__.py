"""A PyMC model as a density and a domain."""
