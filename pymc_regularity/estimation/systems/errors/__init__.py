"""Error structures: how rows depend on each other, and what follows from that."""
