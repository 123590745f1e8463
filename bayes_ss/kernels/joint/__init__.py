"""The likelihood of several series as a smooth function of its coordinates, and its climb.

`matrices` turns a position into a `System`, and `objective` filters that. The gradient goes back
the same way: `scores` gives it in the matrices, and `matrices` in the coordinates.
"""
