"""Finding the maxima of a likelihood, its profiles and its standard errors."""
