"""Basis values: lower bounds on a low quantile of strength."""
