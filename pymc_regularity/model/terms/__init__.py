"""The terms that users add to a model."""
