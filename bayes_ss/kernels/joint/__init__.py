"""The likelihood of several series as a smooth function of its coordinates, and its climb."""
