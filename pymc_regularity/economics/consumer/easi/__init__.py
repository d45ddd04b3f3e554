"""The exact affine Stone index system (Lewbel and Pendakur 2009)."""
