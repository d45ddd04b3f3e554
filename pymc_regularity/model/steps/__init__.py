"""PyMC step methods around the kernels' chains."""
