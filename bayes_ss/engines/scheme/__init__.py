"""The engine of an index."""
