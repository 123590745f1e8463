"""All dealings with Numba."""
