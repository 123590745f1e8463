"""The matrices of a layout, for any array module. They keep the axes of the values, in front.

Each is a sum of values times constant patterns, since a PyTensor variable cannot be assigned to.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.spec.joint.layout import JointLayout, distinct_parameters, element
from bayes_ss.spec.priors import Tensor, Values

# The stationary covariance is summed over 2**24 steps, which is enough unless B is barely stable.
_SQUARINGS = 24
# B is stable if the absolute entries of that power of it add up to less than this.
_VANISHED = 1e-9


def vector_of(names: Sequence[str | None], values: Values) -> Tensor:
    """Set the value of each name along a last axis. None stands for 0."""
    vector = np.zeros(len(names))
    for parameter in distinct_parameters(names):
        pattern = np.array([name == parameter for name in names], float)
        vector = vector + _with_axes(values[parameter], 1) * pattern
    return vector


def slope_of(layout: JointLayout, values: Values) -> Tensor:
    """Return B. An entry that is not free is that of a random walk."""
    slope = np.diag([float((i, i) not in layout.slopes) for i in range(layout.size)])
    for (i, j), name in layout.slopes.items():
        slope = slope + _with_axes(values[name], 2) * _one_at(i, j, layout.size)
    return slope


def correlation_of(layout: JointLayout, values: Values, xp: ModuleType) -> Tensor:
    """Return the correlation matrix of the noise.

    An unconstrained one is L L', from partial correlations p that are each free from -1 to 1:

        L[i, j] = p[i, j] (product over k < j of sqrt(1 - p[i, k]**2)), with p[i, i] = 1
    """
    size = layout.size
    identity = np.eye(size)
    if layout.is_correlated:
        return identity + _with_axes(values["rho"], 2) * (1 - identity)
    if not layout.partials:
        return identity
    root: Tensor = 0.0
    for i in range(size):
        unexplained: Tensor = 1.0  # the standard deviation that earlier populations leave
        for j in range(i):
            partial = _with_axes(values[layout.partials[i, j]], 2)
            root = root + unexplained * partial * _one_at(i, j, size)
            unexplained = unexplained * xp.sqrt(1 - partial**2)
        root = root + unexplained * _one_at(i, i, size)
    return root @ xp.swapaxes(root, -1, -2)


def noise_of(layout: JointLayout, values: Values, xp: ModuleType) -> Tensor:
    """Return Q, the covariance of the noise of one unit of time."""
    variances = vector_of(layout.noises, values)
    correlation = correlation_of(layout, values, xp)
    if not layout.partials:  # no correlation, or one variance: a square root is not needed
        return variances[..., None] * correlation
    sd = xp.sqrt(variances)
    return sd[..., None] * correlation * sd[..., None, :]


def long_run_of(layout: JointLayout, slope: Tensor, noise: Tensor, xp: ModuleType) -> Tensor:
    """Return the stationary covariance, which solves V = B V B' + Q. It is NaN if B is not stable.

    For a diagonal B, ``V[i, j] = Q[i, j] / (1 - B[i, i] B[j, j])``. Otherwise V is the sum over k
    of B**k Q B'**k, and each round doubles the number of terms.
    """
    if layout.has_diagonal_slope:
        diagonal = xp.sum(slope, axis=-1)
        decay = 1 - diagonal[..., None] * diagonal[..., None, :]
        return xp.where(decay > 0, noise / decay, np.nan)
    covariance = noise
    power = slope
    for _ in range(_SQUARINGS):
        covariance = covariance + power @ covariance @ xp.swapaxes(power, -1, -2)
        power = power @ power
    is_stable = xp.sum(abs(power), axis=(-1, -2), keepdims=True) < _VANISHED
    return xp.where(is_stable, covariance, np.nan)


def correlation_name(layout: JointLayout, i: int, j: int) -> str:
    """Name the correlation of two populations' noise, for j < i."""
    return element("rho", layout.populations[j], layout.populations[i])


def derived_of(layout: JointLayout, values: Values) -> dict[str, Floats]:
    """Return the correlations of the noise, and with interactions the measures of stability."""
    correlation = correlation_of(layout, values, np)
    derived = {correlation_name(layout, i, j): correlation[..., i, j] for i, j in layout.partials}
    if layout.slopes:
        derived |= _stability(layout, values)
    return derived


def _stability(layout: JointLayout, values: Values) -> dict[str, Floats]:
    """Return the measures of Ives et al. (2003), for n populations.

    They are the spectral radius of B, ``abs(det B) ** (2 / n)``, and ``-trace Q / trace V``.
    """
    slope = slope_of(layout, values)
    noise = noise_of(layout, values, np)
    # `eigvals` refuses NaN, so that is taken out, and the last term puts it back.
    moduli = abs(np.linalg.eigvals(np.nan_to_num(slope))) + 0 * slope[..., 0]
    radius = moduli.max(axis=-1)
    total_variance = long_run_of(layout, slope, noise, np).trace(axis1=-2, axis2=-1)
    # Without a stationary law the variance grows without end.
    total_variance = np.where(radius < 1, total_variance, np.inf)
    return {
        "persistence": radius,
        "variance_share": moduli.prod(axis=-1) ** (2 / layout.size),
        "reactivity": -noise.trace(axis1=-2, axis2=-1) / total_variance,
    }


def _one_at(i: int, j: int, size: int) -> Floats:
    """Return a square of zeros with a single 1."""
    pattern = np.zeros((size, size))
    pattern[i, j] = 1.0
    return pattern


def _with_axes(value: Tensor, count: int) -> Tensor:
    """Add some last axes of length 1."""
    if not hasattr(value, "ndim"):
        value = np.asarray(value)
    return value[(..., *[None] * count)]
