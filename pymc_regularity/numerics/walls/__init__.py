"""Matrix inequalities, and the sets that they bound."""
