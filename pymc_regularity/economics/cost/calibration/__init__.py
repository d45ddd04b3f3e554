"""Cost functions from a benchmark, and how far they can be trusted."""
