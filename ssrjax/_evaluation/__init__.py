"""From a model of strengths and stresses to the probability that a system holds."""
