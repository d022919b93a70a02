"""From a fitted model to bounds."""
