"""The built-in models whose state is one number."""
