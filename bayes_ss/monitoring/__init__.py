"""Survey design."""
