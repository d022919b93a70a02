"""The rule that takes expectations over a standard law."""
