"""Which populations there are, and which of them take the next turns."""
