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


class Cells(NamedTuple):
    """Where each site was counted."""

    firsts: Integers  # the first cell of each site, and then the number of cells
    squares: Integers  # the same for the entries of each site's P
    time: Integers  # (cell,)
    place: Integers  # (cell,): the time, within the path of the site's group


@compiled
def absorb(
    cells: Cells, covariance: Floats, error: Floats, total: Floats
) -> tuple[Floats, Floats, float]:
    """Add each site's P to `total`, the information about the paths.

    Return every P, the weights ``u / sum(u)`` that estimate a level, and the sum of the
    log-determinants of M and of sum(u).
    """
    firsts, squares, time, place = cells
    precisions, weights, volume = np.empty(squares[-1]), np.empty(time.size), 0.0
    column = np.empty(len(covariance))
    for site in range(firsts.size - 1):
        first, n = firsts[site], firsts[site + 1] - firsts[site]
        own = precisions[squares[site] : squares[site + 1]].reshape((n, n))
        for i in range(n):
            for j in range(i + 1):
                own[i, j] = covariance[time[first + i], time[first + j]]
            own[i, i] += error[first + i]
        for k in range(n):  # sweeping each pivot of the lower triangle leaves minus the inverse
            for i in range(n):
                column[i] = own[k, i] if i <= k else own[i, k]
            inverse, volume = 1.0 / column[k], volume + math.log(column[k])
            for i in range(n):
                share, row = column[i] * inverse, own[i]
                for j in range(i + 1):
                    row[j] -= share * column[j]
            for i in range(n):
                own[max(i, k), min(i, k)] = column[i] * inverse
            own[k, k] = -inverse
        size = 0.0
        for i in range(n):
            column[i] = 0.0
            for j in range(n):
                column[i] -= own[max(i, j), min(i, j)]
            size += column[i]
        volume += math.log(size)
        for i in range(n):
            weights[first + i] = column[i] / size
            for j in range(i + 1):
                own[i, j] = -own[i, j] - weights[first + i] * column[j]
                own[j, i] = own[i, j]
        for i in range(n):
            for j in range(n):
                total[place[first + i], place[first + j]] += own[i, j]
    return precisions, weights, volume


@compiled
def weighed(cells: Cells, precisions: Floats, values: Floats) -> Floats:
    """Multiply each site's values by its P."""
    firsts, squares, out = cells.firsts, cells.squares, np.zeros(values.size)
    for site in range(firsts.size - 1):
        first, n = firsts[site], firsts[site + 1] - firsts[site]
        own, sums = precisions[squares[site] : squares[site + 1]], out[first : first + n]
        for i in range(n):
            value, row = values[first + i], own[i * n : i * n + n]
            for j in range(n):
                sums[j] += value * row[j]
    return out


@compiled
def information(cells: Cells, precisions: Floats, paths: Floats, total: Floats) -> Floats:
    """Add ``P - P S P`` of each site to `total`, by time, and return its diagonal.

    S is the covariance of the paths given all the data.
    """
    firsts, squares, time, place = cells
    diagonal, spread, row = np.empty(time.size), np.empty(total.size), np.empty(len(total))
    for site in range(firsts.size - 1):
        first, n = firsts[site], firsts[site + 1] - firsts[site]
        own = precisions[squares[site] : squares[site + 1]].reshape((n, n))
        moved = spread[: n * n].reshape((n, n))
        for i in range(n):
            sums = moved[i]
            for j in range(n):
                sums[j] = 0.0
            for k in range(n):
                size, other = paths[place[first + i], place[first + k]], own[k]
                for j in range(n):
                    sums[j] += size * other[j]
        for i in range(n):
            for j in range(i + 1):
                row[j] = own[i, j]
            for k in range(n):
                size, other = own[i, k], moved[k]
                for j in range(i + 1):
                    row[j] -= size * other[j]
            diagonal[first + i] = row[i]
            for j in range(i + 1):
                total[time[first + i], time[first + j]] += row[j]
                total[time[first + j], time[first + i]] += row[j] * (j < i)
    return diagonal


class Given(NamedTuple):
    """What the sites are drawn given."""

    precisions: Floats
    weights: Floats
    covariance: Floats  # K
    steps: Floats  # (slope, sd, or sd of a trend; time): the recursion whose covariance is K
    seen: Floats  # (cell, draw)
    sd: Floats  # (cell,): of the error of what is seen
    paths: Floats  # (place, draw)
    places: Integers  # (site, time): which entry of the paths each state follows


@compiled
def draw_sites(
    cells: Cells,
    given: Given,
    slope: Floats,
    rng: np.random.Generator,
    states: Floats,
    sums: Floats,
) -> None:
    """Draw every site's log abundance at every time, by correcting a draw from its prior.

    Write them to `states`, as (site, time, draw). Add to `sums` the sums over draws of the site's
    realised trend, that less the path's, and the squares of both. `slope` gives those trends.
    """
    firsts, squares, time, place = cells
    precisions, weights, covariance, steps, seen, sd, paths, places = given
    times, draws = len(covariance), paths.shape[1]
    miss, work = np.empty((times, draws)), np.empty((4, draws))
    level, pull, trend, apart = work[0], work[1], work[2], work[3]
    for site in range(firsts.size - 1):
        first, n, state = firsts[site], firsts[site + 1] - firsts[site], states[site]
        for d in range(draws):
            deviation, own = 0.0, rng.standard_normal()
            for t in range(times):
                deviation = steps[0, t] * deviation + steps[1, t] * rng.standard_normal()
                state[t, d] = deviation + steps[2, t] * own
            level[d] = trend[d] = apart[d] = 0.0
        for i in range(n):
            cell = first + i
            for d in range(draws):
                expected = paths[place[cell], d] + state[time[cell], d]
                miss[i, d] = seen[cell, d] - expected - sd[cell] * rng.standard_normal()
                level[d] += weights[cell] * miss[i, d]
        for i in range(n):
            for d in range(draws):
                pull[d] = 0.0
            for j in range(n):
                size, row = precisions[squares[site] + i * n + j], miss[j]
                for d in range(draws):
                    pull[d] += size * row[d]
            for t in range(times):
                size, row = covariance[t, time[first + i]], state[t]
                for d in range(draws):
                    row[d] += size * pull[d]
        for t in range(times):
            row, common = state[t], paths[places[site, t]]
            for d in range(draws):
                apart[d] += slope[t] * row[d]
                row[d] += common[d] + level[d]
                trend[d] += slope[t] * row[d]
        for d in range(draws):
            sums[site, 0] += trend[d]
            sums[site, 1] += apart[d]
            sums[site, 2] += trend[d] ** 2
            sums[site, 3] += apart[d] ** 2
