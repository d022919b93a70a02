"""Each module has `races(scale)`, which yields what to time."""
