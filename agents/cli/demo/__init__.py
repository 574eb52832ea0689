"""`streamci demo`."""
