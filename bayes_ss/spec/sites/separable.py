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
_MOST_EMPTY_CELLS = 50
_MOST_TIMES = 60
_PATHS_IN_A_TASK = 100  # enough to outweigh the cost of handing a task to a thread
# The likelihoods of `separable_loglik`.
_ML = 0
_REML = 1
_ORTHONORMAL_REML = 2


def is_separable(density: SiteDensity) -> bool:
    """Tell whether one stratum has nearly every site counted equally often at every time."""
    sites, times = density.pattern.shape
    empty_cells = sites * times - density.pattern.site.size
    is_small = empty_cells <= _MOST_EMPTY_CELLS and 2 <= times <= _MOST_TIMES
    return density.solver is KroneckerSolver and is_small


def traced_moments(model: Spatial, values: Values, steps: Floats) -> tuple[MeanTerms, Covariance]:
    """Return the moments at values that may be symbols, as arrays of those."""
    # In an array of objects, a symbol can be indexed and broadcast as `moments` needs.
    batch = {name: np.array([value], object) for name, value in values.items()}
    terms, covariance = moments(model, batch, steps)
    return (
        MeanTerms._make(term[0] for term in terms),
        Covariance._make(np.atleast_1d(field)[0] for field in covariance),
    )


class SeparableDensity:
    """Does what `SiteDensity` and `SiteProcess` do, for one set of rows.

    Each column of the design is a factor of the site times a factor of the time. The kernel takes
    the data as `arrays`, and all that depends on the parameters as the `outputs` of a tape. It
    reads both by position.
    """

    def __init__(self, density: SiteDensity, y: Floats) -> None:
        self.density = density
        self.y = y
        self._names = [*density.means, *density.shapes]  # the inputs of the tape
        pattern = density.pattern
        sites, times = pattern.shape
        means, within = density.cell_means(y)
        grid = pattern.on_grid(np.c_[means, np.ones(means.size)])
        cell_means, is_counted = grid[:, 0], grid[:, 1]
        site_factors = np.ones((len(density.means), sites))
        if "omega" in density.means:
            site_factors[density.means.index("omega")] = density.data.sites["covariate"]
        self.arrays = [
            np.array([sites, times, len(density.means), pattern.count[0]], np.int64),
            pattern.distances,
            site_factors,
            np.flatnonzero(is_counted == 0),
            cell_means,
            np.array([within]),
        ]

    def outputs(self, values: Values) -> list[Tensor]:
        """Return all that the kernel takes from a tape, but for the prior."""
        density = self.density
        pattern = density.pattern
        times = pattern.steps.size
        terms, covariance = traced_moments(density.model, values, pattern.steps)
        tau2 = np.array([covariance.tau2], object)
        first_site = density.design(terms, site=np.zeros(times, int), time=np.arange(times))
        time_factors = first_site.columns.T
        if "omega" in density.means:
            time_factors[density.means.index("omega")] = 1.0
        within_site = covariance.own[0] + tau2 / pattern.count[0] * np.eye(times)
        scalars = [covariance.range, covariance.tau2, *covariance.variance[0]]
        scalars += [values[name] for name in density.means]
        by_time: list[Any] = [
            terms.offset - tau2 / 2,
            covariance.slope,
            covariance.noise,
            covariance.loading[..., 1],
            time_factors,
            covariance.shared,
            within_site,
        ]
        return [*scalars, *np.concatenate(by_time, axis=None)]

    def evaluate(self, values: Values, estimated: Sequence[str], restricted: bool) -> Evaluation:
        """Evaluate as `SiteDensity` does."""
        density = self.density
        if any(name in values for name in estimated):  # the kernel cannot hold an estimated mean
            return density.evaluate(self.y, values, estimated, restricted)
        inputs = [values.get(name, 0.0) for name in self._names]
        stepped = [i for i, value in enumerate(inputs) if np.iscomplexobj(value)]
        if restricted:
            likelihood = _ORTHONORMAL_REML if density.has_moving_design else _REML
        else:
            likelihood = _ML
        by_input = np.empty(len(inputs) if stepped else 0)  # the kernel fills in this gradient
        loglik, means, root = separable_loglik(
            self._block,
            np.array([np.ravel(value)[0].real for value in inputs], float),
            np.array([density.means.index(name) for name in estimated], np.int64),
            likelihood,
            by_input,
        )
        if not (math.isfinite(loglik) and np.isfinite(by_input[stepped]).all()):
            return Evaluation(-math.inf)
        gradient = np.empty(0)
        if stepped:
            gradient = by_input[stepped] @ [inputs[i].imag for i in stepped] / COMPLEX_STEP
        named_means = dict(zip(density.means, means.tolist(), strict=True))
        return Evaluation(loglik, gradient=gradient, means=named_means, root=root)

    def draws_given(self, sets: Sequence[Values], normals: Floats) -> list[SitePaths]:
        """Turn standard normals, as (set, 3, site, time), into paths given the rows."""
        inputs = np.array([[values[name] for name in self._names] for values in sets], float)
        block = self._block  # made once, and not on each thread

        def draw_from(first: int) -> list[SitePaths]:
            draws = range(first, min(first + _PATHS_IN_A_TASK, len(sets)))
            return [SitePaths(*separable_path(block, inputs[i], normals[i])) for i in draws]

        tasks = on_threads("Drawing paths", draw_from, range(0, len(sets), _PATHS_IN_A_TASK))
        paths = [path for task in tasks for path in task]
        if any(np.isnan(path.states[0, 0]) for path in paths):
            raise np.linalg.LinAlgError("not positive definite")
        return paths

    @cached_property
    def _block(self) -> Integers:
        """The tape and the data, packed for the kernel, with a flat prior and one clone."""
        recorder = Recorder()
        values = {name: recorder.input() for name in self._names}
        log_prior = 0.0
        tape = recorder.tape([log_prior, *self.outputs(values)])
        return packed([*tape_arrays(tape, 1), *self.arrays])
