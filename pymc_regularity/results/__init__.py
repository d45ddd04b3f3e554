"""What fits return: summaries, tables and the saved file."""
