"""The engines of several series."""
