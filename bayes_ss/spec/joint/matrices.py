"""The matrices of a layout, for any array module. They keep the axes of the values, in front."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.spec.joint.layout import JointLayout, element
from bayes_ss.spec.priors import Tensor, Values

_SQUARINGS = 24


def vector_of(names: Sequence[str | None], values: Values) -> Tensor:
    """Set the value of each name along a last axis."""
    terms = (
        _wider(values[name], 1) * np.array([each == name for each in names], float)
        for name in filter(None, dict.fromkeys(names))
    )
    return sum(terms, np.zeros(len(names)))


def slope_of(layout: JointLayout, values: Values) -> Tensor:
    """Return B. An entry that is not free is that of a random walk."""
    one = np.eye(layout.size)
    fixed = np.diag([float((i, i) not in layout.slopes) for i in range(layout.size)])
    pairs = layout.slopes.items()
    return sum((_wider(values[n], 2) * np.outer(one[i], one[j]) for (i, j), n in pairs), fixed)


def correlation_of(layout: JointLayout, values: Values, xp: ModuleType) -> Tensor:
    """Return the correlation matrix of the noise."""
    one = np.eye(layout.size)
    if layout.is_correlated:
        return one + _wider(values["rho"], 2) * (1 - one)
    if not layout.partials:
        return one
    root: Tensor = 0.0
    for i in range(layout.size):
        left: Tensor = 1.0
        for j in range(i):
            partial = _wider(values[layout.partials[i, j]], 2)
            root = root + left * partial * np.outer(one[i], one[j])
            left = left * xp.sqrt(1 - partial**2)
        root = root + left * np.outer(one[i], one[i])
    return root @ xp.swapaxes(root, -1, -2)


def noise_of(layout: JointLayout, values: Values, xp: ModuleType) -> Tensor:
    """Return Q, the covariance of the noise of one unit of time."""
    variances, correlation = vector_of(layout.noises, values), correlation_of(layout, values, xp)
    if not layout.partials:
        return variances[..., None] * correlation
    sd = xp.sqrt(variances)
    return sd[..., None] * correlation * sd[..., None, :]


def long_run_of(layout: JointLayout, slope: Tensor, noise: Tensor, xp: ModuleType) -> Tensor:
    """Solve V = B V B' + Q by doubling. It is NaN if B is not stable."""
    if all(i == j for i, j in layout.slopes):
        own = xp.sum(slope, axis=-1)
        left = 1 - own[..., None] * own[..., None, :]
        return xp.where(left > 0, noise / left, np.nan)
    for _ in range(_SQUARINGS):
        noise, slope = noise + slope @ noise @ xp.swapaxes(slope, -1, -2), slope @ slope
    return xp.where(xp.sum(abs(slope), axis=(-1, -2), keepdims=True) < 1e-9, noise, np.nan)


def derived_of(layout: JointLayout, values: Values) -> dict[str, Floats]:
    """Return the correlations, and the measures of stability of Ives et al. (2003)."""
    names, correlation = layout.populations, correlation_of(layout, values, np)
    found = {element("rho", names[j], names[i]): correlation[..., i, j] for i, j in layout.partials}
    if layout.slopes:
        slope, noise = slope_of(layout, values), noise_of(layout, values, np)
        sizes = abs(np.linalg.eigvals(np.nan_to_num(slope))) + 0 * slope[..., 0]
        total = long_run_of(layout, slope, noise, np).trace(0, -2, -1)
        # Without a stationary law the variance grows without end.
        total = np.where(sizes.max(axis=-1) < 1, total, np.inf)
        found["persistence"] = sizes.max(axis=-1)
        found["variance_share"] = sizes.prod(axis=-1) ** (2 / layout.size)
        found["reactivity"] = -noise.trace(0, -2, -1) / total
    return found


def _wider(value: Tensor, axes: int) -> Tensor:
    return (value if hasattr(value, "ndim") else np.asarray(value))[(..., *[None] * axes)]
