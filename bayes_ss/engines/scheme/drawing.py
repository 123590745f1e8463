"""Paths of a scheme's whole, from draws of every site at every time."""

from itertools import pairwise

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads, one_blas_thread
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.scheme.laplace import Approximation
from bayes_ss.engines.scheme.posterior import SchemePosterior
from bayes_ss.engines.scheme.wholes import Wholes
from bayes_ss.engines.totals.wander import DRAWS_TO_MEASURE
from bayes_ss.kernels.sites.independent import Given, draw_sites
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Values

_MOST_IN_A_RUN = 250  # draws, so that the threads have equal work
_MOST_STATES = 8e6  # that one thread holds at once


class SiteDraws:
    """Draws at one set of values. `sums` adds up what `draw_sites` says of each site's trend.

    A geometric mean needs draws that have the mean of the log abundance. A total of counts needs
    draws that have the mean of the abundance, and the mode has that: a site's fitted counts add up
    to its real ones. Exponentials of normal draws would overshoot it, and by far for a site with
    few and erratic counts. `excess` is the log of that factor, for each site and time.
    """

    def __init__(self, found: Approximation, rng: np.random.Generator) -> None:
        self._found, self._layout, self._rng = found, found.laplace.layout, rng
        model, layout = found.laplace.model, self._layout
        self._seen, self.excess = found.seen, np.zeros(layout.places.shape)
        if model.combine == "sum" and observer(model).counts:
            self.excess[layout.site_of, layout.cells.time] = found.variances / 2
        else:
            self._seen = found.seen + found.error * found.skew
        self._paths = found.explained(self._seen)[1]
        self.sums = np.zeros((self._layout.sites.size, 4))

    def draw(self, size: int, scatter: float = 1.0) -> tuple[Floats, Floats]:
        """Return the states as (site, time, draw), and the paths as (place, draw).

        With no scatter, those are their means.
        """
        found, layout, law = self._found, self._layout, self._found.effect_law

        def normal(root: Floats) -> Floats:
            return scatter * root @ self._rng.standard_normal((root.shape[1], size))

        paths = self._paths[:, None] + normal(found.root)
        seen = np.repeat(self._seen[:, None], size, axis=1)
        if law is not None:
            moves = normal(law.root)
            paths -= law.by_path @ moves
            seen -= law.by_cell @ moves
        given = Given(
            precisions=found.precisions,
            weights=found.weights,
            covariance=found.covariance,
            steps=_recursion(found.values, layout.times, layout.step, scatter),
            seen=seen,
            sd=scatter * np.sqrt(found.error),
            paths=paths,
            places=layout.places,
        )
        centred = layout.times - layout.times.mean()
        states = np.empty((*layout.places.shape, size))
        draw_sites(layout.cells, given, centred / (centred @ centred), self._rng, states, self.sums)
        return states, paths


@one_blas_thread
def draw_paths(posterior: SchemePosterior, draws: Draws, rng: np.random.Generator) -> Paths:
    """Draw under each run of equal values, and keep the whole.

    The summaries are the logs of the `groups` and their `common` paths, as (draw, time, group);
    for the `sites`, the mean abundance when counted, and the means of what `draw_sites` sums; and
    those of `Wholes.shares`.
    """
    posterior.finite_modes()  # once, and not on each thread
    table = np.transpose(list(draws.values()))
    middle = posterior.approximation({name: np.median(x) for name, x in draws.items()})
    layout, pilot = middle.laplace.layout, SiteDraws(middle, rng)
    typical, few = pilot.draw(1, scatter=0.0)[0][..., 0], pilot.draw(DRAWS_TO_MEASURE)[0]
    few -= pilot.excess[..., None]
    wholes = Wholes(layout, middle.laplace.model.combine == "sum", typical, few, len(table), rng)

    is_new = np.r_[True, np.diff(table, axis=0).any(axis=1)]
    firsts = np.flatnonzero(is_new | (np.arange(len(table)) % _MOST_IN_A_RUN == 0))
    ends, streams = np.r_[firsts[1:], len(table)], rng.spawn(firsts.size)
    at_once = max(int(_MOST_STATES / typical.size), 1)

    def drawn(run: int) -> tuple[Floats, ...]:
        values = {name: x[firsts[run]] for name, x in draws.items()}
        sites, parts = SiteDraws(posterior.approximation(values, 1e-2), streams[run]), []
        for first, end in pairwise([*range(firsts[run], ends[run], at_once), ends[run]]):
            states, paths = sites.draw(end - first)
            parts.append((*wholes.logs(states, slice(first, end), sites.excess), paths.T))
        return (*map(np.concatenate, zip(*parts, strict=True)), sites.sums[None])

    runs = on_threads("Drawing the sites", drawn, range(firsts.size))
    whole, groups, common, sums = map(np.concatenate, zip(*runs, strict=True))
    is_counted = layout.is_counted[layout.sites]
    summaries = {
        "groups": groups,
        "common": common.reshape(len(table), -1, layout.times.size).swapaxes(1, 2),
        "sites": np.c_[np.exp(typical).mean(1, where=is_counted), sums.sum(axis=0) / len(table)],
    }
    return Paths(draws, layout.times, whole[..., None], summaries=summaries | wholes.shares(groups))


def _recursion(values: Values, times: Floats, step: float, scatter: float) -> Floats:
    kept = np.r_[0.0, values["c"] ** (np.diff(times) / step)]
    sd = np.sqrt(values["sigma2_site"] * (1 - kept**2) / (1 - values["c"] ** 2))
    trend = values["sigma2_trend"] ** 0.5 * (times - times.mean())
    return np.array([kept, scatter * sd, scatter * trend])
