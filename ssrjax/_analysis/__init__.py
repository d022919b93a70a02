"""A whole analysis of a data set: the model, its checks, the bounds, and a report of them."""
