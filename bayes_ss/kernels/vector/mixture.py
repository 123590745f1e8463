"""Rows whose error is a mixture of normals of different sizes: a Gaussian-sum filter.

The state keeps a normal component for each size that the latest error may have had, and those that
differ only in earlier errors are merged by their moments (Harrison and Stevens 1976).
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.kernels.vector.filtering import System, add_product

_NEGLIGIBLE = 1e-14


@compiled
def _predict(slope: Floats, shift: Floats, noise: Floats, mean: Floats, spread: Floats) -> None:
    """Move each component one time on."""
    size = len(slope)
    work, before = np.empty((size, size)), np.empty(size)
    for k in range(len(mean)):
        work[:] = 0.0
        add_product(work, slope, spread[k], 1.0)
        for i in range(size):
            before[i] = mean[k, i]
        for i in range(size):
            mean[k, i] = shift[i, 0]
            for j in range(size):
                mean[k, i] += slope[i, j] * before[j]
                spread[k, i, j] = noise[i, j]
        add_product(spread[k], work, slope.T, 1.0)


@compiled
def mixture_each(
    batch: System, sizes: Floats, chances: Floats, uniforms: Floats
) -> tuple[Floats, Floats]:
    """Filter a batch whose rows load on the first state, with errors times one of some sizes.

    Return the log-density of each row given those before it, and a draw of its size.
    """
    (draws, times, size, _), count = batch.intercept.shape, sizes.size
    logs, drawn = np.zeros(batch.error_variance.shape), np.ones(batch.error_variance.shape)
    joint = np.empty(
        (len(batch.loading), count, count)
    )  # (row, its own size, that of the last row)
    for d in range(draws):
        weight, last = np.zeros(count), -1
        mean, spread = np.zeros((count, size)), np.zeros((count, size, size))
        weight[0], move = 1.0, np.empty(size)
        for t in range(times):
            _predict(
                batch.transition[d, t],
                batch.intercept[d, t],
                batch.process_covariance[d, t],
                mean,
                spread,
            )
            for row in range(batch.first_row[t], batch.first_row[t + 1]):
                if batch.error_variance[d, row] == math.inf:
                    continue
                centre, total = mean[np.argmax(weight)], np.zeros(count)
                first, second = np.zeros((count, size)), np.zeros((count, size, size))
                joint[row] = 0.0
                for k in range(count):
                    miss = batch.observed[d, row, 0] - mean[k, 0]
                    for own in range(count if weight[k] > _NEGLIGIBLE else 0):
                        sharp = 1.0 / (spread[k, 0, 0] + sizes[own] * batch.error_variance[d, row])
                        share = math.exp(-0.5 * miss * miss * sharp) * math.sqrt(sharp)
                        share *= weight[k] * chances[own]
                        joint[row, own, k] = share
                        total[own] += share
                        for i in range(size):
                            move[i] = mean[k, i] - centre[i] + spread[k, i, 0] * sharp * miss
                            first[own, i] += share * move[i]
                            for j in range(i + 1):
                                left = spread[k, i, j] - spread[k, i, 0] * sharp * spread[k, j, 0]
                                second[own, i, j] += share * (left + move[i] * move[j])
                density, last, centre = total.sum(), row, centre.copy()
                logs[d, row] = math.log(density) - 0.5 * math.log(2 * math.pi)
                for k in range(count):
                    weight[k] = total[k] / density
                    for i in range(size if weight[k] > _NEGLIGIBLE else 0):
                        move[i] = first[k, i] / total[k]
                        mean[k, i] = centre[i] + move[i]
                        for j in range(i + 1):
                            spread[k, i, j] = second[k, i, j] / total[k] - move[i] * move[j]
                            spread[k, j, i] = spread[k, i, j]
        for row in range(last, -1, -1):
            if batch.error_variance[d, row] < math.inf:
                own, left = 0, uniforms[d, row] * weight.sum() - weight[0]
                while left > 0.0 and own + 1 < count:
                    own += 1
                    left -= weight[own]
                drawn[d, row], weight = sizes[own], joint[row, own]
    return logs, drawn
