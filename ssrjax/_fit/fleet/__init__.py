"""Fits with a lane for each group of a long table, which stand alone or have parameters in common."""
