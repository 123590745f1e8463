"""Numba routines on plain arrays.

`compile`, `optimise`, `tape`, `matrices` and `densities` are tools. Each other folder serves one
family of models.

Some habits here are for speed:

- Loops are written out, because Numba is slow to compile array expressions and slice assignment.
- The steps of a hot loop are nested functions, because a call counts references to its arrays.
- A constant argument is hidden with `as_count` or `as_flag`, so that the callee compiles only once.
"""
