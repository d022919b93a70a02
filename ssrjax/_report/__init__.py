"""From a data set to rows of results, warnings and a page."""
