"""The REML likelihood of a change at each time, for thousands of series at once.

All series share one grid of the parameters that are no means. At each node, one pass of the filter
whitens every series, every other mean, and the regressor of a change at every time. With the other
means projected out, a change whose regressor is c takes ``(y' c)**2 / c' c`` from the sum of
squares of a series y.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.likelihood import ChangeProfile
from bayes_ss.engines.vector.binding import HEADROOM, VectorBinding
from bayes_ss.engines.vector.means import log_volume
from bayes_ss.engines.vector.regression import regression_for
from bayes_ss.kernels.vector.filtering import filter_each
from bayes_ss.kernels.vector.system import System

_MOST_TIMES = 81
# The nodes along each axis, by how many axes there are.
_RATIO_NODES = (1, 2, 16, 7, 4)
_VARIANCE_NODES = (1, 60, 18, 8, 5)
_OTHER_NODES = (1, 12, 4, 3)


def change_profile(binding: VectorBinding, ys: Floats) -> ChangeProfile:
    """Maximise over all else, for each row of `ys` in place of the data."""
    if "change" not in binding.means or "change_time" not in binding.shapes:
        raise DataError("The test finds the size and the time of the change. Fix neither.")
    quantities, regression = binding.model.quantities, regression_for(binding, "test")
    # At each survey but the first and last two, and between them.
    count = min(2 * (binding.data.times.size - 5) + 1, _MOST_TIMES)
    times = np.linspace(*quantities["change_time"].domain, count)
    variances = [name for name in binding.shapes if quantities[name].is_variance]
    is_scale_free = has_free_scale(binding, variances)
    idle = {name: binding.probes[name][0] for name in (*binding.means, "change_time")}

    best = np.full((len(ys), 1 + times.size), -np.inf)
    for others in _other_nodes(binding, apart=[*variances, "change_time"]):
        draws = binding.constants | others | variance_nodes(binding, variances, is_scale_free)
        one_node = {name: np.ravel(x)[0] for name, x in draws.items()} | {"change_time": times}
        by_time = regression.means.system(binding.design, one_node, 0.0)
        constant = np.ravel(regression.constant(by_time))[0]
        intercept = _side_by_side(by_time.intercept, len(ys))
        observed = _side_by_side(by_time.observed, len(ys))
        observed[0, :, -len(ys) :] += ys.T

        nodes = binding.design.batch(draws | idle, 0.0)
        if "x0" in binding.means:  # REML ignores a variance along a mean, and this spares a 0
            along = by_time.intercept[0, 0, :, list(regression.means.priors).index("x0")]
            nodes.process_covariance[:, 0] += binding.scales.change * np.outer(along, along)
        for node in range(len(nodes.transition)):
            system = nodes._replace(
                transition=nodes.transition[node : node + 1],
                process_covariance=nodes.process_covariance[node : node + 1],
                error_variance=nodes.error_variance[node : node + 1],
                intercept=intercept,
                observed=observed,
            )
            logliks = _logliks(system, regression.means.integrated, times.size, is_scale_free)
            best = np.fmax(best, constant + logliks)
    return ChangeProfile(times, unchanged=best[:, 0], changed=best[:, 1:])


def _logliks(system: System, means: int, times: int, is_scale_free: bool) -> Floats | float:
    """Return REML for each series, without a change and with one at each time."""
    filtered = filter_each(system)
    variance = filtered.innovation_variance[0]
    if not variance.min() > 0:
        return -np.inf
    whitened = filtered.innovation[0] / np.sqrt(variance)[:, None]
    of_means, rest = whitened[:, :means], whitened[:, means:]
    basis = np.linalg.qr(of_means).Q
    changes, series = np.hsplit(rest - basis @ (basis.T @ rest), [times])
    explained = (series.T @ changes) ** 2 / np.sum(changes**2, axis=0)
    squares = np.sum(series**2, axis=0)[:, None] - np.c_[np.zeros(len(explained)), explained]
    degrees = variance.size - means
    deviance = degrees * (1 + np.log(squares / degrees)) if is_scale_free else squares
    volume = log_volume(of_means) + 0.5 * np.log(variance).sum()
    return -volume - 0.5 * (deviance + degrees * np.log(2 * np.pi))


def _side_by_side(by_time: Floats, series: int) -> Floats:
    """Make one system's columns of a batch over the times of change.

    They are the other means, then the change at each time, then the centre for each series.
    """
    other_means = by_time[0, ..., :-2]
    changes = np.moveaxis(by_time[..., -2], 0, -1)
    centres = by_time[0, ..., -1:].repeat(series, -1)
    return np.ascontiguousarray(np.concatenate([other_means, changes, centres], -1)[None])


def _other_nodes(binding: VectorBinding, apart: list[str]) -> Iterator[dict[str, float]]:
    """Yield the middle of each cell of a grid over the shapes that are not set apart."""
    axes = {name: axis for name, axis in binding.axes.items() if name not in apart}
    count = _OTHER_NODES[min(len(axes), len(_OTHER_NODES) - 1)]
    lines = [x.value(np.linspace(x.low, x.high, 2 * count + 1)[1::2]) for x in axes.values()]
    for node in itertools.product(*lines):
        yield dict(zip(axes, node, strict=True))


def has_free_scale(binding: VectorBinding, variances: list[str]) -> bool:
    """Tell whether nothing sets the size of the variances, which then has a closed form."""
    model = binding.model
    fixed = [value for name, value in model.fixed.items() if model.quantities[name].is_variance]
    return bool(variances) and not (any(fixed) or binding.design.known_variance.any())


def variance_nodes(
    binding: VectorBinding,
    names: list[str],
    is_scale_free: bool,
    counts: tuple[int, ...] | None = None,
) -> dict[str, Floats]:
    """Return a grid of the variances. Under a free scale, only its outer faces differ."""
    counts = counts or (_RATIO_NODES if is_scale_free else _VARIANCE_NODES)
    line = np.linspace(0, 1, counts[min(len(names), len(counts) - 1)])
    shares = np.array(list(itertools.product(line, repeat=len(names))))
    if is_scale_free:
        shares = shares[shares.max(axis=1) == 1]
    nodes = {}
    for name, share in zip(names, shares.T, strict=True):
        axis = binding.axes[name]
        nodes[name] = axis.value(share * (axis.high - HEADROOM))
    return nodes
