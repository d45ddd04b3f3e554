"""Frontiers in which each entity has an effect that is not inefficiency."""
