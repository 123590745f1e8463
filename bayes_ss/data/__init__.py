"""Observations, reading files, and the examples."""
