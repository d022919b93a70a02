"""Probability laws of strengths and stresses."""
