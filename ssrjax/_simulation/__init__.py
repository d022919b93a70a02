"""Monte Carlo: studies of estimators, and direct simulation of systems."""
