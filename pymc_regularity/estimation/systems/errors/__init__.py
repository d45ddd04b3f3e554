"""The laws of a system's errors: a subclass of ``SystemLikelihood`` in each file."""
