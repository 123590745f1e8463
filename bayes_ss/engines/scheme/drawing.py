"""Paths of a scheme's whole, from draws of every site at every time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads, one_blas_thread
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.scheme.laplace import Approximation
from bayes_ss.engines.scheme.posterior import SchemePosterior
from bayes_ss.engines.scheme.wholes import Wholes
from bayes_ss.engines.totals.wander import DRAWS_TO_MEASURE
from bayes_ss.kernels.sites.independent import SiteConditions, draw_sites
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Values

_MOST_IN_A_RUN = 250  # draws, so that the threads have equal work
_MOST_STATES = 8e6  # that one thread holds at once
# Of the mode under each run's values. A loose one is soon reached, and is lost in the draws' noise.
_TOLERANCE = 1e-2
_SUMS = 4  # that `draw_sites` keeps for each site


class DrawnSites(NamedTuple):
    """Draws of the latent variables."""

    states: Floats  # (site, time, draw)
    paths: Floats  # (path entry, draw)


class _Run(NamedTuple):
    """What is kept of consecutive draws that have the same values."""

    whole: Floats  # (draw, time)
    groups: Floats  # (draw, time, group)
    paths: Floats  # (draw, path entry)
    sums: Floats  # (site, sum): see `SiteDraws`


class SiteDraws:
    """Draws at one set of values. `sums` adds up what `draw_sites` says of each site's trend.

    A geometric mean needs draws that have the mean of the log abundance. A total of counts needs
    draws that have the mean of the abundance, and the mode has that: a site's fitted counts add up
    to its real ones. Exponentials of normal draws would overshoot it, and by far for a site with
    few and erratic counts. `excess` is the log of that factor, for each site and time.
    """

    def __init__(self, approximation: Approximation, rng: np.random.Generator) -> None:
        self._approximation = approximation
        self._rng = rng
        model = approximation.laplace.model
        layout = approximation.laplace.layout
        self.sums = np.zeros((layout.sites.size, _SUMS))
        self.excess = np.zeros(layout.places.shape)
        self._working_values = approximation.working_values
        if model.combine == "sum" and observer(model).counts:
            self.excess[layout.site_of, layout.cells.time] = approximation.variances / 2
        else:  # move the centre from the mode of the states to their mean
            to_mean = approximation.working_variance * approximation.skew
            self._working_values = self._working_values + to_mean
        self._mean_paths = approximation.solve(self._working_values).paths

    def draw(self, size: int, scatter: float = 1.0) -> DrawnSites:
        """Draw the paths and any effects, and then the sites given those.

        `scatter` multiplies every standard deviation, so 0 gives the means.
        """
        approximation = self._approximation
        layout = approximation.laplace.layout

        def normal(root: Floats) -> Floats:
            return scatter * root @ self._rng.standard_normal((root.shape[1], size))

        paths = self._mean_paths[:, None] + normal(approximation.path_root)
        working_values = np.repeat(self._working_values[:, None], size, axis=1)
        if (effect_law := approximation.effect_law) is not None:
            effect_deviations = normal(effect_law.root)
            paths -= effect_law.by_path @ effect_deviations
            working_values -= effect_law.by_cell @ effect_deviations
        conditions = SiteConditions(
            precisions=approximation.site_precisions,
            weights=approximation.level_weights,
            covariance=approximation.site_covariance,
            steps=_recursion(approximation.values, layout.times, layout.step, scatter),
            observed=working_values,
            sd=scatter * np.sqrt(approximation.working_variance),
            paths=paths,
            path_of_state=layout.places,
        )
        centred = layout.times - layout.times.mean()
        slope_weights = centred / (centred @ centred)  # of a least-squares trend
        states = np.empty((*layout.places.shape, size))
        draw_sites(layout.cells, conditions, slope_weights, self._rng, states, self.sums)
        return DrawnSites(states, paths)


@one_blas_thread
def draw_paths(posterior: SchemePosterior, draws: Draws, rng: np.random.Generator) -> Paths:
    """Draw under each run of equal values, and keep the whole.

    The summaries are the logs of the `groups` and their `common` paths, as (draw, time, group);
    for the `sites`, the mean abundance when counted, and the means of what `draw_sites` sums; and
    those of `Wholes.shares`.
    """
    posterior.finite_modes()  # once, and not on each thread
    run_limits = _run_limits(draws)
    size = run_limits[-1][1]

    # A pilot at the median values sets the rule by which every draw is combined.
    central = posterior.approximation({name: np.median(column) for name, column in draws.items()})
    layout = central.laplace.layout
    pilot = SiteDraws(central, rng)
    typical = pilot.draw(1, scatter=0.0).states[..., 0]
    few = pilot.draw(DRAWS_TO_MEASURE).states - pilot.excess[..., None]
    is_sum = central.laplace.model.combine == "sum"
    wholes = Wholes(layout, is_sum=is_sum, typical=typical, few=few, size=size, rng=rng)

    streams = rng.spawn(len(run_limits))  # so that the number of threads changes nothing
    at_once = max(int(_MOST_STATES / typical.size), 1)

    def draw_run(number: int) -> _Run:
        first, end = run_limits[number]
        values = {name: column[first] for name, column in draws.items()}
        sites = SiteDraws(posterior.approximation(values, _TOLERANCE), streams[number])
        logs = []
        paths = []
        for start, stop in pairwise([*range(first, end, at_once), end]):
            drawn = sites.draw(stop - start)
            logs.append(wholes.logs(drawn.states, slice(start, stop), sites.excess))
            paths.append(drawn.paths.T)
        return _Run(
            whole=np.concatenate([batch.whole for batch in logs]),
            groups=np.concatenate([batch.groups for batch in logs]),
            paths=np.concatenate(paths),
            sums=sites.sums,
        )

    runs = on_threads("Drawing the sites", draw_run, range(len(run_limits)))
    whole = np.concatenate([run.whole for run in runs])
    groups = np.concatenate([run.groups for run in runs])
    common = np.concatenate([run.paths for run in runs])
    mean_abundance = np.exp(typical).mean(axis=1, where=layout.is_counted[layout.sites])
    summaries = {
        "groups": groups,
        "common": common.reshape(size, -1, layout.times.size).swapaxes(1, 2),
        "sites": np.c_[mean_abundance, sum(run.sums for run in runs) / size],
    }
    return Paths(draws, layout.times, whole[..., None], summaries=summaries | wholes.shares(groups))


def _run_limits(draws: Draws) -> list[tuple[int, int]]:
    """Return the first draw of each run of equal values, and the one after its last."""
    table = np.transpose(list(draws.values()))
    is_new = np.r_[True, np.diff(table, axis=0).any(axis=1)]
    firsts = np.flatnonzero(is_new | (np.arange(len(table)) % _MOST_IN_A_RUN == 0))
    return list(pairwise([*firsts.tolist(), len(table)]))


def _recursion(values: Values, times: Floats, step: float, scatter: float) -> Floats:
    """Return how a site strays from its path, as three rows of times.

    They are the slope of its deviation, the standard deviation of that one's noise, and what one
    standard deviation of its own trend adds. The first slope is 0, for a stationary start.
    """
    slope = np.r_[0.0, values["c"] ** (np.diff(times) / step)]
    noise_sd = np.sqrt(values["sigma2_site"] * (1 - slope**2) / (1 - values["c"] ** 2))
    trend_sd = values["sigma2_trend"] ** 0.5 * (times - times.mean())
    return np.array([slope, scatter * noise_sd, scatter * trend_sd])
