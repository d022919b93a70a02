"""From a strength and a stress to a system's probability."""
