"""One population whose likelihood is not Gaussian: counts, or nonlinear growth.

`model` says what is fitted. `grid_filter` integrates its states out exactly, and `laplace` nearly
and far more cheaply. `objective` offers either to `local_search`.
"""
