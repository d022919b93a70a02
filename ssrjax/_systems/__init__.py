"""Coherent systems: which sets of working components keep a system working."""
