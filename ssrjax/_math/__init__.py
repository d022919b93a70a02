"""Log-space arithmetic, special functions and small linear solves."""
