"""From data to a fitted model, and from that to bounds."""
