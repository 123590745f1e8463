"""Whether a model suits the data, and what they can estimate in it."""
