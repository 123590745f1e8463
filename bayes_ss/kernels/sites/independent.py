"""Many sites that are independent given a common path, each with a level under a flat prior.

A cell is one site at one time, and cells are in order of site. A site's cells have the covariance
``M = K[times, times] + diag(error)``. Taking its level out leaves ``P = inv(M) - u u' / sum(u)``,
with ``u = inv(M) 1``. The cost is linear in the number of sites.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled

_SLOPE, _NOISE_SD, _TREND_SD = range(3)  # the rows of `Given.steps`
# The columns of the sums of `draw_sites`.
_TREND, _OWN_TREND, _TREND_SQUARED, _OWN_TREND_SQUARED = range(4)


class Cells(NamedTuple):
    """Where each site was counted."""

    first_cell: Integers  # (site + 1,): the first cell of each site, and then the number of cells
    first_entry: Integers  # (site + 1,): the same for the entries of each site's P
    time: Integers  # (cell,)
    path_entry: Integers  # (cell,): its time within its group's path


class Absorbed(NamedTuple):
    """The sites with their levels taken out."""

    precisions: Floats  # every site's P, flattened end to end
    weights: Floats  # (cell,): u / sum(u), which estimate a site's level
    logdet: float  # the sum over sites of ln|M| + ln sum(u)


class SiteConditions(NamedTuple):
    """What the sites are drawn given."""

    precisions: Floats  # as in `Absorbed`
    weights: Floats
    covariance: Floats  # K: (time, time)
    steps: Floats  # (slope, sd, or sd of a trend; time): the recursion whose covariance is K
    observed: Floats  # (cell, draw): the observed log abundance
    sd: Floats  # (cell,): of its error
    paths: Floats  # (entry, draw)
    path_of_state: Integers  # (site, time): which entry of the paths each state follows


@compiled
def absorb(cells: Cells, covariance: Floats, error: Floats, total: Floats) -> Absorbed:
    """Find each site's P, and add it to `total`, the information about the paths."""
    first_cell, first_entry, time, path_entry = cells
    precisions = np.empty(first_entry[-1])
    weights = np.empty(time.size)
    logdet = 0.0
    column = np.empty(len(covariance))
    for site in range(first_cell.size - 1):
        first = first_cell[site]
        n = first_cell[site + 1] - first
        matrix = precisions[first_entry[site] : first_entry[site + 1]].reshape((n, n))

        # The lower triangle of M.
        for i in range(n):
            for j in range(i + 1):
                matrix[i, j] = covariance[time[first + i], time[first + j]]
            matrix[i, i] += error[first + i]

        # Sweeping each pivot leaves -inv(M). The pivots' product is the determinant.
        for k in range(n):
            for i in range(n):
                column[i] = matrix[k, i] if i <= k else matrix[i, k]
            reciprocal = 1.0 / column[k]
            logdet += math.log(column[k])
            for i in range(n):
                factor = column[i] * reciprocal
                row = matrix[i]
                for j in range(i + 1):
                    row[j] -= factor * column[j]
            for i in range(n):
                matrix[max(i, k), min(i, k)] = column[i] * reciprocal
            matrix[k, k] = -reciprocal

        # u goes in the column, and then P in the whole matrix.
        level_precision = 0.0
        for i in range(n):
            column[i] = 0.0
            for j in range(n):
                column[i] -= matrix[max(i, j), min(i, j)]
            level_precision += column[i]
        logdet += math.log(level_precision)
        for i in range(n):
            weights[first + i] = column[i] / level_precision
            for j in range(i + 1):
                matrix[i, j] = -matrix[i, j] - weights[first + i] * column[j]
                matrix[j, i] = matrix[i, j]

        for i in range(n):
            for j in range(n):
                total[path_entry[first + i], path_entry[first + j]] += matrix[i, j]
    return Absorbed(precisions, weights, logdet)


@compiled
def times_precision(cells: Cells, precisions: Floats, values: Floats) -> Floats:
    """Multiply each site's values by its P."""
    first_cell, first_entry, _, _ = cells
    products = np.zeros(values.size)
    for site in range(first_cell.size - 1):
        first = first_cell[site]
        n = first_cell[site + 1] - first
        precision = precisions[first_entry[site] : first_entry[site + 1]]
        product = products[first : first + n]
        for i in range(n):
            value = values[first + i]
            row = precision[i * n : i * n + n]
            for j in range(n):
                product[j] += value * row[j]
    return products


@compiled
def information(cells: Cells, precisions: Floats, path_covariance: Floats, total: Floats) -> Floats:
    """Add ``P - P S P`` of each site to `total`, by time, and return its diagonal, by cell.

    S is the covariance of the paths given all the data.
    """
    first_cell, first_entry, time, path_entry = cells
    diagonal = np.empty(time.size)
    scratch = np.empty(total.size)
    row = np.empty(len(total))
    for site in range(first_cell.size - 1):
        first = first_cell[site]
        n = first_cell[site + 1] - first
        precision = precisions[first_entry[site] : first_entry[site + 1]].reshape((n, n))

        cross = scratch[: n * n].reshape((n, n))  # S P
        for i in range(n):
            cross_i = cross[i]
            for j in range(n):
                cross_i[j] = 0.0
            for k in range(n):
                s_ik = path_covariance[path_entry[first + i], path_entry[first + k]]
                precision_k = precision[k]
                for j in range(n):
                    cross_i[j] += s_ik * precision_k[j]

        for i in range(n):  # a row of the lower triangle of the result
            for j in range(i + 1):
                row[j] = precision[i, j]
            for k in range(n):
                p_ik = precision[i, k]
                cross_k = cross[k]
                for j in range(i + 1):
                    row[j] -= p_ik * cross_k[j]
            diagonal[first + i] = row[i]
            total[time[first + i], time[first + i]] += row[i]
            for j in range(i):
                total[time[first + i], time[first + j]] += row[j]
                total[time[first + j], time[first + i]] += row[j]
    return diagonal


@compiled
def draw_sites(
    cells: Cells,
    conditions: SiteConditions,
    trend_weights: Floats,
    rng: np.random.Generator,
    states: Floats,
    sums: Floats,
) -> None:
    """Draw every site's log abundance at every time, into `states` as (site, time, draw).

    A site's deviations x are drawn from their prior, with errors. What the data then leave over,
    ``residual = observed - path - x - error``, corrects the draw:

        state = path + weights . residual + x + K P residual

    `sums` is (site, 4). It gains the sums over draws of the site's realised trend, of that less the
    path's, and of the squares of both. A trend is ``trend_weights . state``.
    """
    first_cell, first_entry, time, path_entry = cells
    precisions, weights, covariance, steps, observed, error_sd, paths, path_of_state = conditions
    times = len(covariance)
    draws = paths.shape[1]
    residual = np.empty((times, draws))
    by_draw = np.empty((4, draws))
    level, score, trend, own_trend = by_draw[0], by_draw[1], by_draw[2], by_draw[3]
    for site in range(first_cell.size - 1):
        first = first_cell[site]
        n = first_cell[site + 1] - first
        state = states[site]

        # Draw from the prior.
        for d in range(draws):
            trend_shock = rng.standard_normal()
            deviation = 0.0
            for t in range(times):
                shock = rng.standard_normal()
                deviation = steps[_SLOPE, t] * deviation + steps[_NOISE_SD, t] * shock
                state[t, d] = deviation + steps[_TREND_SD, t] * trend_shock
            level[d] = trend[d] = own_trend[d] = 0.0

        # Compare with the data.
        for i in range(n):
            cell = first + i
            for d in range(draws):
                expected = paths[path_entry[cell], d] + state[time[cell], d]
                shock = rng.standard_normal()
                residual[i, d] = observed[cell, d] - expected - error_sd[cell] * shock
                level[d] += weights[cell] * residual[i, d]

        # Add K P residual, by one row of P at a time.
        for i in range(n):
            for d in range(draws):
                score[d] = 0.0
            for j in range(n):
                p_ij = precisions[first_entry[site] + i * n + j]
                residual_j = residual[j]
                for d in range(draws):
                    score[d] += p_ij * residual_j[d]
            for t in range(times):
                k_ti = covariance[t, time[first + i]]
                state_t = state[t]
                for d in range(draws):
                    state_t[d] += k_ti * score[d]

        # Add the path and the level, measuring the trend before and after.
        for t in range(times):
            state_t = state[t]
            path_t = paths[path_of_state[site, t]]
            for d in range(draws):
                own_trend[d] += trend_weights[t] * state_t[d]
                state_t[d] += path_t[d] + level[d]
                trend[d] += trend_weights[t] * state_t[d]
        for d in range(draws):
            sums[site, _TREND] += trend[d]
            sums[site, _OWN_TREND] += own_trend[d]
            sums[site, _TREND_SQUARED] += trend[d] ** 2
            sums[site, _OWN_TREND_SQUARED] += own_trend[d] ** 2
