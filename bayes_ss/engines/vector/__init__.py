"""A linear model of one population whose state is a vector, or that has terms or known errors."""
