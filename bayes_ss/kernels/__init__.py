"""Numba routines on plain arrays."""
