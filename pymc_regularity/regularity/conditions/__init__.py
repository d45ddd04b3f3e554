"""The conditions of theory, and users' own."""
