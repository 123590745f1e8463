"""The multivariate-normal log-density of the spatial model, with its gradient."""

import math
from collections.abc import Sequence

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.data.sites import Sites
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.sites import cheapest_solver
from bayes_ss.kernels.sites.pattern import Covariance, Solver
from bayes_ss.spec.evaluation import COMPLEX_STEP, Evaluation
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.sites.layout import Rows, pattern_of
from bayes_ss.spec.sites.model import Spatial, stratum_names
from bayes_ss.spec.sites.moments import MeanTerms, moments


class SiteDensity:
    """One spatial model on some rows of the data. A cell is one site at one time."""

    def __init__(self, model: Spatial, data: Sites, rows: Rows = slice(None)) -> None:
        self.model, self.data, self.rows = model, data, rows
        self.pattern, self._cell_of_row = pattern_of(data, rows)
        self.solver: type[Solver] = cheapest_solver(self.pattern)
        self.means = [name for name in model.parameters if model.quantities[name].in_mean]
        others = (name for name in model.parameters if name not in self.means)
        self.shapes = ["range" if name == "rho" else name for name in others]
        self._covariate = data.sites["covariate"].to_numpy() if "omega" in self.means else None
        self._stratum = self.pattern.stratum[self.pattern.site]
        self._kind = self.pattern.time * len(self.pattern.members) + self._stratum
        self._rates = stratum_names(model, "r")

    def cell_means(self, y: Floats) -> tuple[Floats, float]:
        """Reduce rows to a mean for each cell and a sum of squares among replicates."""
        means = np.bincount(self._cell_of_row, y) / self.pattern.count
        return means, float(np.sum((y - means[self._cell_of_row]) ** 2))

    def deviations(self, y: Floats) -> Floats:
        """Return each row less the mean of its cell."""
        return y - self.cell_means(y)[0][self._cell_of_row]

    def design(self, terms: MeanTerms, site: Integers, time: Integers) -> tuple[Floats, Floats]:
        """Return a column for each mean parameter, and the rest of the mean of X."""
        stratum = self.pattern.stratum[site]
        trend, columns = terms.trend[time, stratum], [np.ones(site.size)]
        columns += [] if self._covariate is None else [self._covariate[site]]
        columns += [trend * (stratum == g) for g in range(len(self._rates))]
        columns += [] if self.model.stationary else [terms.memory[time, stratum]]
        return np.array(columns).T, terms.offset[time, stratum]

    def evaluate(
        self, y: Floats, values: Values, estimated: Sequence[str] = (), restricted: bool = False
    ) -> Evaluation:
        """Evaluate, with the derivatives that `complex_step` values carry.

        The estimated means take their best values, but for any that are among the values. If
        restricted, all the estimated ones are integrated out.
        """
        zeros = 0.0 * sum(np.atleast_1d(x) for x in values.values() if np.iscomplexobj(x))
        batch = {name: value + np.atleast_1d(zeros) for name, value in values.items()}
        try:
            with np.errstate(all="ignore"):
                found = self._evaluate(y, batch, estimated, restricted)
            if math.isfinite(found.loglik) and np.isfinite(found.gradient).all():
                return found
        except np.linalg.LinAlgError:  # a covariance that is singular gives the data no density
            pass
        return Evaluation(-math.inf)

    def _evaluate(
        self, y: Floats, batch: Values, estimated: Sequence[str], restricted: bool
    ) -> Evaluation:
        pattern, (means, within) = self.pattern, self.cell_means(y)
        all_terms, covariances = moments(self.model, batch, pattern.steps)
        covariance = Covariance(*(np.ascontiguousarray(each.real)[0] for each in covariances))
        solver, tau2 = self.solver(pattern, covariance), covariance.tau2
        terms = MeanTerms(*(each[0].real for each in all_terms))
        design, offset = self.design(terms, pattern.site, pattern.time)
        beta = np.array([batch[name][0].real if name in batch else 0.0 for name in self.means])
        residual = means + tau2 / 2 - offset - design @ beta
        free = [self.means.index(name) for name in estimated]
        loglik = -0.5 * (y.size * LOG_2PI + solver.logdet + np.log(pattern.count).sum())
        by_design, root = np.zeros(design.shape), np.empty((0, 0))
        if free:
            # Orthonormal columns keep nearly parallel means, as at a small gamma, accurate.
            scale: Tensor = np.linalg.qr(design[:, free] * pattern.count[:, None] ** 0.5, mode="r")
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
        if df := y.size - means.size:
            loglik -= 0.5 * (df * np.log(tau2) + within / tau2)
        named = dict(zip(self.means, beta.tolist(), strict=True))
        if not np.iscomplexobj(batch["range"]):
            return Evaluation(float(loglik), np.empty(0), named, root)

        adjoints = solver.adjoints(vectors)
        adjoints["tau2"] += ((within / tau2 - df) / tau2 if df else 0.0) - score.sum()
        pairs = [(getattr(covariances, name), each / 2) for name, each in adjoints.items()]
        pairs += self._mean_adjoints(all_terms, score, by_design + score[:, None] * beta)
        totals = zip(self.means, score @ design, strict=True)
        pairs += [(batch[name], total) for name, total in totals if name in batch]
        gradient = sum(x.imag.reshape(len(x), -1) @ np.ravel(adjoint) for x, adjoint in pairs)
        return Evaluation(float(loglik), np.asarray(gradient) / COMPLEX_STEP, named, root)

    @property
    def has_moving_design(self) -> bool:
        """Whether the span of the means depends on gamma, so that REML's contrasts do too."""
        return not self.model.stationary or len(self._rates) > 1

    def _mean_adjoints(
        self, all_terms: MeanTerms, score: Floats, by_design: Floats
    ) -> list[Tensor]:
        def total(cells: Floats) -> Tensor:
            return np.bincount(self._kind, cells, all_terms.offset[0].size)

        first = self.means.index(self._rates[0])
        own_rate = by_design[np.arange(score.size), first + self._stratum]
        pairs = [(all_terms.offset, total(score)), (all_terms.trend, total(own_rate))]
        return (
            pairs
            if self.model.stationary
            else [*pairs, (all_terms.memory, total(by_design[:, -1]))]
        )
