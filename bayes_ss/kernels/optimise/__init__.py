"""Local maximisers that know nothing of any model. SciPy's overhead would be most of their time.

| Module             | Bounds    | Needs of the objective                     |
|--------------------|-----------|--------------------------------------------|
| `bfgs`             | none      | its value and gradient                     |
| `bounded_bfgs`     | a box     | its value, and a first guess of curvature  |
| `projected_newton` | a box     | its value                                  |
| `trust_region`     | rectangle | a local quadratic in two coordinates       |

Compiled code has no closures. So an optimiser takes a function, ``objective(problem, position)``,
and a `problem` that it passes on unread. Each family has a compiled entry point that names both.

`position` is moved in place. `moving` lists the coordinates that may change, and every step,
gradient and matrix has an entry for each of those. A `box` is (low or high, coordinate).
"Curvature" is minus the Hessian, so it is positive definite at a peak.
"""
