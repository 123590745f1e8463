"""The engines of a linear state that is a vector, or that has terms or known errors."""
