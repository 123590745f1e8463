"""Standard errors from the curvature at a maximum.

With I the information in some coordinates, and g the gradient of a quantity in them,

    variance = g' inv(I) g

Means that have a closed form are not among those coordinates. Their least-squares covariance is
R R', and a quantity with the gradient h along the columns of R gains the variance h' h.
"""

import math
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from bayes_ss._arrays import Floats

# A quantity has no standard error if it moves along a flat direction by this share of its error.
_LOOSE = 1e-2


def stencil(size: int) -> Floats:
    """Return the moves, in steps, from which `information_from` takes central differences.

    They are no move, a step along each axis, a step along each pair, and the opposites of those.
    """
    axes = np.eye(size)
    pairs = [axes[i] + axes[j] for i, j in combinations(range(size), 2)]
    forward = np.reshape([*axes, *pairs], (size + len(pairs), size))
    return np.concatenate([np.zeros((1, size)), forward, -forward])


def information_from(logliks: Floats, size: int) -> Floats:
    """Return minus the Hessian, in units of the steps, from the values at the `stencil`."""
    forward, backward = np.split(logliks[1:], 2)
    with np.errstate(invalid="ignore"):  # beside a cliff
        drops = 2 * logliks[0] - forward - backward
        information = np.diag(drops[:size])
        for (i, j), drop in zip(combinations(range(size), 2), drops[size:], strict=True):
            information[i, j] = information[j, i] = (drop - drops[i] - drops[j]) / 2
    return information


def standard_errors(
    information: Floats, gradients: Mapping[str, Floats], flat_below: float = 0.0
) -> dict[str, float]:
    """Return the standard error of each quantity.

    Parameters
    ----------
    information : (coordinate, coordinate)
    gradients
        For each quantity, its gradient in the coordinates, and then along any columns of R.
    flat_below
        The information under which a direction counts as flat, as that of a parameter is when the
        variance that it acts through is 0. It is the rounding error of the differences.

    Returns
    -------
    dict
        NaN for a quantity that nothing moves, or that moves along a flat direction.
    """
    errors = dict.fromkeys(gradients, math.nan)
    if not np.isfinite(information).all():
        return errors
    # Scaling by the diagonal keeps small eigenvalues exact where the coordinates differ in size.
    diagonal = information.diagonal()
    is_idle = ~(diagonal > flat_below)
    scale = np.sqrt(diagonal[~is_idle])
    correlation = information[np.ix_(~is_idle, ~is_idle)] / np.outer(scale, scale)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    directions = eigenvectors / scale[:, None]
    lengths = np.linalg.norm(directions, axis=0)
    is_curved = eigenvalues / lengths**2 > flat_below

    for name, gradient in gradients.items():
        if not (np.isfinite(gradient).all() and gradient.any()):
            continue
        largest = float(np.abs(gradient).max())  # the square of kappa's can overflow
        by_coordinate, by_mean = np.split(gradient / largest, [diagonal.size])
        along = by_coordinate[~is_idle] @ directions
        variance = np.sum(along[is_curved] ** 2 / eigenvalues[is_curved]) + by_mean @ by_mean
        along_flat = np.r_[by_coordinate[is_idle], (along / lengths)[~is_curved]]
        if variance > 0 and along_flat @ along_flat <= _LOOSE**2 * variance:
            errors[name] = largest * math.sqrt(variance)
    return errors
