"""The Kalman filter of one number, and the exhaustive search of the plain Gaussian models.

`kalman` and `gradient` stand alone. For the search, read `problem`, `concentrated` (with its
`lanes` and `sweep`), and then `grid_search`.
"""
