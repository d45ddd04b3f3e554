"""Systems of equations with normal errors."""
