"""Paths of a scheme's total, drawn with every site at every time."""

import numpy as np

from bayes_ss._cores import on_threads, one_blas_thread
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.scheme.laplace import Laplace
from bayes_ss.engines.scheme.posterior import SchemePosterior
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.scheme import Given, add_sites
from bayes_ss.spec.priors import Values

_MOST_AT_ONCE = 250


@one_blas_thread
def draw_totals(
    laplace: Laplace, posterior: SchemePosterior, draws: Draws, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Draw under each run of equal values.

    Return each group's weighted sum and its path, both as (draw, time, group),
    and the means over the draws of what `add_sites` sums for each site.
    """
    layout, table = laplace.layout, np.transpose(list(draws.values()))
    is_new = np.r_[True, np.diff(table, axis=0).any(axis=1)]
    firsts = np.flatnonzero(is_new | (np.arange(len(table)) % _MOST_AT_ONCE == 0))
    sizes, streams = np.diff(firsts, append=len(table)).tolist(), rng.spawn(firsts.size)
    centred, shares = layout.times - layout.times.mean(), layout.weights[layout.sites]
    slope, is_sum = centred / (centred @ centred), laplace.model.combine == "sum"
    posterior.finite_modes()  # once, and not on each thread

    def drawn(run: int) -> tuple[Floats, Floats, Floats]:
        values, own = {name: x[firsts[run]] for name, x in draws.items()}, streams[run]
        found = posterior.approximation(values, 1e-2)
        seen = found.seen + found.error * found.skew
        moves = found.root @ own.standard_normal((len(found.root), sizes[run]))
        paths = found.explained(seen)[1][:, None] + moves
        steps = _recursion(values, layout.times, layout.step)
        given = Given(
            found.precisions,
            found.weights,
            found.covariance,
            steps,
            seen,
            found.error,
            paths,
        )
        totals, summaries = np.zeros(paths.shape), np.zeros((layout.sites.size, 5))
        add_sites(layout.cells, given, shares, slope, is_sum, own, totals, summaries)
        return totals, paths, summaries

    totals, paths, summaries = zip(
        *on_threads("Drawing the sites", drawn, range(firsts.size)), strict=True
    )
    shape = len(layout.groups), layout.times.size, -1
    return (
        np.hstack(totals).reshape(shape).T,
        np.hstack(paths).reshape(shape).T,
        np.sum(summaries, axis=0) / len(table),
    )


def _recursion(values: Values, times: Floats, step: float) -> Floats:
    kept = np.r_[0.0, values["c"] ** (np.diff(times) / step)]
    sd = np.sqrt(values["sigma2_site"] * (1 - kept**2) / (1 - values["c"] ** 2))
    return np.array([kept, sd, values["sigma2_trend"] ** 0.5 * (times - times.mean())])
