"""A limit state to a probability."""
