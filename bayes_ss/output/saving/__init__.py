"""Saved fits. See docs/saving.md for the format."""
