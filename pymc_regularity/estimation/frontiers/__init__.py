"""One equation with a skewed error."""
