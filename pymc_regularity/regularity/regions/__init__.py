"""Where conditions must hold."""
