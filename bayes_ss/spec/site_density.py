"""The multivariate-normal log-density of the spatial model, with its gradient."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_ss.data.sites import Sites
from bayes_ss.kernels.jit import Floats, Integers
from bayes_ss.kernels.kalman import LOG_2PI
from bayes_ss.kernels.sites import cheapest_solver
from bayes_ss.kernels.sites.pattern import Covariance, Solver
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.site_layout import pattern_of
from bayes_ss.spec.site_moments import Course, moments
from bayes_ss.spec.spatial import Spatial

_STEP = 1e-40


class Evaluation(NamedTuple):
    """The outcome at one set of values."""

    loglik: float
    gradient: Floats
    means: dict[str, float]
    root: Floats  # times its transpose, the covariance of the estimated means


def nudged(point: Floats) -> Any:
    """Return each coordinate as an array whose kth entry carries the derivative in the kth."""
    return point[:, None] + 1j * _STEP * np.eye(point.size)


class SiteDensity:
    """One spatial model on one pattern of sites."""

    def __init__(self, model: Spatial, data: Sites) -> None:
        self.model, self.data = model, data
        self.pattern, self._cell_of_row = pattern_of(data)
        self.solver: type[Solver] = cheapest_solver(self.pattern)
        self.means = [name for name in model.parameters if model._quantities[name].in_mean]
        others = (name for name in model.parameters if name not in self.means)
        self.shapes = ["range" if name == "rho" else name for name in others]
        self._covariate = data.sites["covariate"].to_numpy() if "omega" in self.means else None
        self._stratum = self.pattern.stratum[self.pattern.site]
        self._kind = self.pattern.time * len(self.pattern.members) + self._stratum
        self._rates = model._names("r")

    def cell_means(self, y: Floats) -> tuple[Floats, float]:
        """Reduce rows to a mean for each cell and a sum of squares among replicates."""
        means = np.bincount(self._cell_of_row, y) / self.pattern.count
        return means, float(np.sum((y - means[self._cell_of_row]) ** 2))

    def design(self, course: Course, site: Integers, time: Integers) -> tuple[Floats, Floats]:
        """Return a column for each mean parameter, and the rest of the mean of X."""
        stratum = self.pattern.stratum[site]
        trend, columns = course.trend[time, stratum], [np.ones(site.size)]
        columns += [] if self._covariate is None else [self._covariate[site]]
        columns += [trend * (stratum == g) for g in range(len(self._rates))]
        columns += [] if self.model.stationary else [course.memory[time, stratum]]
        return np.array(columns).T, course.offset[time, stratum]

    def evaluate(
        self, y: Floats, values: Values, estimated: Sequence[str] = (), restricted: bool = False
    ) -> Evaluation:
        """Evaluate, with the derivatives that `nudged` values carry.

        The estimated means take their best values, but for any that are among the values. If
        restricted, all the estimated ones are integrated out.
        """
        size = max(np.size(value) for value in values.values())
        batch = {name: value + np.zeros(size, complex) for name, value in values.items()}
        try:
            with np.errstate(all="ignore"):
                found = self._evaluate(y, batch, estimated, restricted)
            if math.isfinite(found.loglik) and np.isfinite(found.gradient).all():
                return found
        except np.linalg.LinAlgError:  # a covariance that is singular gives the data no density
            pass
        return Evaluation(-math.inf, np.zeros(size), {}, np.empty((0, 0)))

    def _evaluate(
        self, y: Floats, batch: Values, estimated: Sequence[str], restricted: bool
    ) -> Evaluation:
        pattern, (means, within) = self.pattern, self.cell_means(y)
        courses, covariances = moments(self.model, batch, pattern.steps)
        covariance = Covariance(*(np.ascontiguousarray(each.real)[0] for each in covariances))
        solver, tau2 = self.solver(pattern, covariance), covariance.tau2
        course = Course(*(each[0].real for each in courses))
        design, offset = self.design(course, pattern.site, pattern.time)
        beta = np.array([batch[name][0].real if name in batch else 0.0 for name in self.means])
        residual = means + tau2 / 2 - offset - design @ beta
        free = [self.means.index(name) for name in estimated]
        loglik = -0.5 * (y.size * LOG_2PI + solver.logdet + np.log(pattern.count).sum())
        by_design, root = np.zeros(design.shape), np.empty((0, 0))
        if free:
            # Orthonormal columns keep nearly parallel means, as at a small gamma, accurate.
            scale: Any = np.linalg.qr(design[:, free] * pattern.count[:, None] ** 0.5, mode="r")
            unscale = np.linalg.inv(scale)
            basis = design[:, free] @ unscale
            solved = solver.solve(np.column_stack([residual, basis]))
            information = np.linalg.cholesky(basis.T @ solved[:, 1:])
            whiten = np.linalg.inv(information).T
            spread, root = solved[:, 1:] @ whiten, unscale @ whiten
            move = spread.T @ residual
            if held := [i for i, name in enumerate(estimated) if name in batch]:
                move -= np.linalg.pinv(root[held]) @ (root[held] @ move)
            beta[free] += root @ move
            residual = residual - basis @ (whiten @ move)
            vectors = solved[:, :1] - spread @ move[:, None]
            if restricted:
                loglik += 0.5 * len(free) * LOG_2PI - np.log(information.diagonal()).sum()
                vectors, by_design[:, free] = np.c_[vectors, spread], -spread @ root.T
                if self.has_moving_design:
                    by_design[:, free] += basis * pattern.count[:, None] @ unscale.T
                else:
                    loglik -= np.log(np.abs(scale.diagonal())).sum()
        else:
            vectors = solver.solve(residual[:, None])
        score = vectors[:, 0]
        loglik -= 0.5 * score @ residual

        adjoints = solver.adjoints(vectors)
        adjoints["tau2"] -= score.sum()
        if df := y.size - means.size:
            loglik -= 0.5 * (df * np.log(tau2) + within / tau2)
            adjoints["tau2"] += (within / tau2 - df) / tau2
        pairs = [(getattr(covariances, name), each / 2) for name, each in adjoints.items()]
        pairs += self._mean_adjoints(courses, score, by_design + score[:, None] * beta)
        totals = zip(self.means, score @ design, strict=True)
        pairs += [(batch[name], total) for name, total in totals if name in batch]
        gradient = sum(x.imag.reshape(len(x), -1) @ np.ravel(adjoint) for x, adjoint in pairs)
        named = dict(zip(self.means, beta.tolist(), strict=True))
        return Evaluation(float(loglik), np.asarray(gradient) / _STEP, named, root)

    @property
    def has_moving_design(self) -> bool:
        """Whether the span of the means depends on gamma, so that REML's contrasts do too."""
        return not self.model.stationary or len(self._rates) > 1

    def _mean_adjoints(self, courses: Course, score: Floats, by_design: Floats) -> list[Any]:
        def total(cells: Floats) -> Any:
            return np.bincount(self._kind, cells, courses.offset[0].size)

        first = self.means.index(self._rates[0])
        own_rate = by_design[np.arange(score.size), first + self._stratum]
        pairs = [(courses.offset, total(score)), (courses.trend, total(own_rate))]
        return (
            pairs if self.model.stationary else [*pairs, (courses.memory, total(by_design[:, -1]))]
        )
