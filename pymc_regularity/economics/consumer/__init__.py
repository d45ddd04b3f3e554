"""Consumer demand."""
