"""Searches for minima and for zeros, over many independent lanes at once."""
