"""The REML likelihood of a change at each time, for thousands of series at once.

All series share their variances' grid, so one pass of the filter whitens them all, and each time
of change is one more regression.
"""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.base import ChangeProfile
from bayes_ss.engines.vector.means import log_volume
from bayes_ss.engines.vector.regression import regression_for
from bayes_ss.kernels.vector.filtering import System, filter_each

if TYPE_CHECKING:
    from bayes_ss.engines.vector.gaussian import GaussianEngine

_MOST_TIMES = 81
# The nodes along each axis, by how many axes there are.
_RATIO_NODES, _VARIANCE_NODES, _OTHER_NODES = (1, 2, 16, 7, 4), (1, 60, 18, 8, 5), (1, 12, 4, 3)


def change_profile(engine: "GaussianEngine", ys: Floats) -> ChangeProfile:
    """Maximise over all else, for each row of `ys` in place of the data."""
    quantities, regression = engine.model.quantities, regression_for(engine, "test")
    count, low_high = regression.means.integrated, quantities["change_time"].domain
    times = np.linspace(*low_high, min(2 * (engine.data.times.size - 5) + 1, _MOST_TIMES))
    variances = [name for name in engine.shapes if quantities[name].is_variance]
    held = [x for name, x in engine.model.fixed.items() if quantities[name].is_variance]
    # Where nothing sets the size of the variances, it has a closed form.
    is_scaled = bool(variances) and not (any(held) or engine.design.known.any())
    degrees, best = engine.y.size - count, np.full((len(ys), 1 + times.size), -np.inf)
    for others in _other_nodes(engine, [*variances, "change_time"]):
        draws = engine.constants | others | _variance_nodes(engine, variances, is_scaled)
        first = {name: np.ravel(x)[0] for name, x in draws.items()} | {"change_time": times}
        by_time = regression.means.system(engine.design, first, 0.0)
        constant = np.ravel(regression.constant(by_time))[0]
        shift, target = _all_columns(by_time, ys)
        nodes = engine.design.batch(draws | _single(engine), 0.0)
        if "x0" in engine.means:  # REML ignores a variance along a mean, and this spares a 0
            along = by_time.intercept[0, 0, :, list(regression.means.priors).index("x0")]
            nodes.process_covariance[:, 0] += engine.scales.change * np.outer(along, along)
        for i in range(len(nodes.process_covariance)):
            own = (
                each[i : i + 1]
                for each in (nodes.transition, nodes.process_covariance, nodes.error_variance)
            )
            system = System(*nodes[:2], next(own), shift, next(own), target, next(own))
            innovation, variance = (each[0] for each in filter_each(system)[2:])
            if not variance.min() > 0:
                continue
            white = innovation / np.sqrt(variance)[:, None]
            basis, left = np.linalg.qr(white[:, :count]).Q, white[:, count:]
            changes, data = np.hsplit(left - basis @ (basis.T @ left), [times.size])
            explained = (data.T @ changes) ** 2 / np.sum(changes**2, axis=0)
            squares = np.sum(data**2, axis=0)[:, None] - np.c_[np.zeros(len(ys)), explained]
            deviance = degrees * (1 + np.log(squares / degrees)) if is_scaled else squares
            volume = log_volume(white[:, :count]) + 0.5 * np.log(variance).sum()
            best = np.fmax(best, constant - volume - 0.5 * (deviance + degrees * np.log(2 * np.pi)))
    return ChangeProfile(times, best[:, 0], best[:, 1:])


def _single(engine: "GaussianEngine") -> dict[str, float]:
    """Return a value for what the variances do not depend on."""
    return {name: engine.probes[name][0] for name in (*engine.means, "change_time")}


def _all_columns(by_time: System, ys: Floats) -> tuple[Floats, Floats]:
    """Return a shift and a target with the other means, a change at each time, and each series."""
    shift, target = (
        np.concatenate(
            [x[0, ..., :-2], np.moveaxis(x[..., -2], 0, -1), x[0, ..., -1:].repeat(len(ys), -1)], -1
        )[None]
        for x in (by_time.intercept, by_time.observed)
    )
    target[0, :, -len(ys) :] += ys.T
    return np.ascontiguousarray(shift), np.ascontiguousarray(target)


def _other_nodes(engine: "GaussianEngine", apart: list[str]) -> Iterator[dict[str, float]]:
    axes = {name: axis for name, axis in engine.axes.items() if name not in apart}
    count = _OTHER_NODES[min(len(axes), 3)]
    lines = (x.value(np.linspace(x.low, x.high, 2 * count + 1)[1::2]) for x in axes.values())
    return (dict(zip(axes, node, strict=True)) for node in itertools.product(*lines))


def _variance_nodes(
    engine: "GaussianEngine", names: list[str], is_scaled: bool
) -> dict[str, Floats]:
    count = (_RATIO_NODES if is_scaled else _VARIANCE_NODES)[min(len(names), 4)]
    shares = np.array(list(itertools.product(np.linspace(0, 1, count), repeat=len(names))))
    shares = shares[shares.max(axis=1) == 1] if is_scaled else shares
    axes = (engine.axes[name] for name in names)
    return {n: x.value(s * (x.high - 8)) for n, x, s in zip(names, axes, shares.T, strict=True)}
