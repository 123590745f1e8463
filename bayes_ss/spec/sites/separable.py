"""The spatial model laid out for its compiled density, where the pattern of counts allows that."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._cores import on_threads
from bayes_ss.kernels.compile.callbacks import packed
from bayes_ss.kernels.sites.kronecker import KroneckerSolver
from bayes_ss.kernels.sites.pattern import Covariance
from bayes_ss.kernels.sites.separable import separable_loglik, separable_path
from bayes_ss.kernels.tape.posterior import tape_arrays
from bayes_ss.spec.evaluation import COMPLEX_STEP, Evaluation
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.sites.moments import MeanTerms, moments
from bayes_ss.spec.sites.paths import SitePaths
from bayes_ss.spec.tracing import Recorder

# Beyond these, NumPy's large matrix products are the quicker.
_MOST_EMPTY, _MOST_TIMES = 50, 60
_CHUNK = 100


def is_separable(density: SiteDensity) -> bool:
    """Tell whether one stratum has nearly every site counted equally often at every time."""
    (sites, times), cells = density.pattern.shape, density.pattern.site.size
    is_small = sites * times - cells <= _MOST_EMPTY and 2 <= times <= _MOST_TIMES
    return density.solver is KroneckerSolver and is_small


def traced_moments(model: Spatial, values: Values, steps: Floats) -> tuple[MeanTerms, Covariance]:
    """Return the moments at values that may be symbols, as arrays of those."""
    terms, covariance = moments(model, {n: np.array([x], object) for n, x in values.items()}, steps)
    return MeanTerms(*(x[0] for x in terms)), Covariance(*(np.atleast_1d(x)[0] for x in covariance))


class SeparableDensity:
    """Does what `SiteDensity` and `SiteProcess` do, for one set of rows."""

    def __init__(self, density: SiteDensity, y: Floats) -> None:
        self.density, self.y, self._names = density, y, [*density.means, *density.shapes]
        pattern, (means, within) = density.pattern, density.cell_means(y)
        cells, is_seen = pattern.on_grid(np.c_[means, np.ones(means.size)]).swapaxes(0, 1)
        of_site = np.ones((len(density.means), pattern.shape[0]))
        if "omega" in density.means:
            of_site[1] = density.data.sites["covariate"]
        sizes = np.array([*pattern.shape, len(of_site), pattern.count[0]], np.int64)
        empty = np.flatnonzero(is_seen == 0)
        self.arrays = [sizes, pattern.distances, of_site, empty, cells, np.array([within])]

    def outputs(self, values: Values) -> list[Tensor]:
        """Return all that the kernel takes from a tape, but for the prior."""
        density, pattern = self.density, self.density.pattern
        terms, law = traced_moments(density.model, values, pattern.steps)
        times, tau2 = pattern.steps.size, np.array([law.tau2], object)
        of_time = density.design(terms, np.zeros(times, int), np.arange(times))[0].T
        if "omega" in density.means:
            of_time[1] = 1.0
        own = law.own[0] + tau2 / pattern.count[0] * np.eye(times)
        rows: list[Any] = [
            terms.offset - tau2 / 2,
            law.slope,
            law.noise,
            law.loading[..., 1],
            of_time,
        ]
        scalars = [law.range, law.tau2, *law.variance[0], *(values[n] for n in density.means)]
        return [*scalars, *np.concatenate([*rows, law.shared, own], axis=None)]

    def evaluate(self, values: Values, estimated: Sequence[str], restricted: bool) -> Evaluation:
        """Evaluate as `SiteDensity` does."""
        density = self.density
        if any(name in values for name in estimated):
            return density.evaluate(self.y, values, estimated, restricted)
        given = [values.get(name, 0.0) for name in self._names]
        carried = [i for i, x in enumerate(given) if np.iscomplexobj(x)]
        inputs = np.array([np.ravel(x)[0].real for x in given], float)
        slopes = np.empty(inputs.size * bool(carried))
        places = np.array([density.means.index(name) for name in estimated], np.int64)
        kind = restricted * (1 + density.has_moving_design)
        loglik, means, root = separable_loglik(self._block, inputs, places, kind, slopes)
        if not (math.isfinite(loglik) and np.isfinite(slopes[carried]).all()):
            return Evaluation(-math.inf)
        gradient = slopes[carried] @ [given[i].imag for i in carried] if carried else slopes
        named = dict(zip(density.means, means.tolist(), strict=True))
        return Evaluation(loglik, gradient / COMPLEX_STEP, named, root)

    def draws_given(self, sets: Sequence[Values], normals: Floats) -> list[SitePaths]:
        """Turn standard normals, as (set, 3, site, time), into paths given the rows."""
        inputs, block = (
            np.array([[x[name] for name in self._names] for x in sets], float),
            self._block,
        )

        def some(first: int) -> list[SitePaths]:
            rows = range(first, min(first + _CHUNK, len(sets)))
            return [SitePaths(*separable_path(block, inputs[i], normals[i])) for i in rows]

        chunks = on_threads("Drawing paths", some, range(0, len(sets), _CHUNK))
        paths = [path for chunk in chunks for path in chunk]
        if any(np.isnan(path.states[0, 0]) for path in paths):
            raise np.linalg.LinAlgError("not positive definite")
        return paths

    @cached_property
    def _block(self) -> Integers:
        recorder = Recorder()
        values = {name: recorder.input() for name in self._names}
        return packed([*tape_arrays(recorder.tape([0.0, *self.outputs(values)]), 1), *self.arrays])
