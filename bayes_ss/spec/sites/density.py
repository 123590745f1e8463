"""The multivariate-normal log-density of the spatial model, with its gradient.

A cell is one site at one time. With V the covariance of the cells' mean log abundances, D the
design of the mean parameters beta, and r = mean + tau2 / 2 - offset - D beta,

    -2 ln L = rows ln(2 pi) + ln det V + r' inv(V) r + sum of ln(replicates of a cell)
              + (rows - cells) ln tau2 + (sum of squares among replicates) / tau2

The gradient is by the chain rule. The derivatives of ln L in the moments, their adjoints, have a
closed form. Those of the moments in the parameters come from complex steps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.data.sites import Sites
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.sites import cheapest_solver
from bayes_ss.kernels.sites.pattern import Covariance, Solver
from bayes_ss.spec.evaluation import COMPLEX_STEP, Evaluation
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.sites.layout import Rows, pattern_of
from bayes_ss.spec.sites.model import Spatial, stratum_names
from bayes_ss.spec.sites.moments import MeanTerms, moments


class CellMeans(NamedTuple):
    """All that the likelihood needs of the rows."""

    means: Floats  # (cell,)
    within: float  # the sum of squares among replicates


class MeanDesign(NamedTuple):
    """``E X = columns @ beta + offset``."""

    columns: Floats  # (cell, mean parameter)
    offset: Floats  # (cell,)


class _Regression(NamedTuple):
    """The generalised least squares fit of the estimated means."""

    beta: Floats  # (mean parameter,): all of them, estimated or not
    residual: Floats  # (cell,)
    root: Floats  # times its transpose, the covariance of the estimated means
    # (cell, column): inv(V) r, and for REML then inv(V) D root. See `Solver.adjoints`.
    vectors: Floats
    reml_term: float  # what integrating the means out adds to the log-likelihood
    reml_adjoint: Floats  # (cell, mean parameter): the derivative of that in D


class SiteDensity:
    """One spatial model on some rows of the data.

    `means` names the parameters in which the mean is linear, in the order of the design's columns.
    `shapes` names the rest, with the range in place of rho.
    """

    def __init__(self, model: Spatial, data: Sites, rows: Rows = slice(None)) -> None:
        self.model = model
        self.data = data
        self.rows = rows
        self.pattern, self._cell_of_row = pattern_of(data, rows)
        self.solver: type[Solver] = cheapest_solver(self.pattern)
        self.means = [name for name in model.parameters if model.quantities[name].in_mean]
        others = [name for name in model.parameters if name not in self.means]
        self.shapes = ["range" if name == "rho" else name for name in others]
        self._covariate = data.sites["covariate"].to_numpy() if "omega" in self.means else None
        self._rate_names = stratum_names(model, "r")
        self._stratum_of_cell = self.pattern.stratum[self.pattern.site]
        # Each cell's entry in a flattened (time, stratum) array.
        self._term_of_cell = self.pattern.time * len(self.pattern.members) + self._stratum_of_cell

    @property
    def has_moving_design(self) -> bool:
        """Whether the span of the means depends on gamma, so that REML's contrasts do too."""
        return not self.model.stationary or len(self._rate_names) > 1

    def cell_means(self, y: Floats) -> CellMeans:
        """Reduce rows to a mean for each cell and a sum of squares among replicates."""
        means = np.bincount(self._cell_of_row, y) / self.pattern.count
        return CellMeans(means, within=float(np.sum((y - means[self._cell_of_row]) ** 2)))

    def deviations(self, y: Floats) -> Floats:
        """Return each row less the mean of its cell."""
        return y - self.cell_means(y).means[self._cell_of_row]

    def design(self, terms: MeanTerms, site: Integers, time: Integers) -> MeanDesign:
        """Return a column for each mean parameter, and the rest of the mean of X."""
        stratum = self.pattern.stratum[site]
        columns = [np.ones(site.size)]
        if self._covariate is not None:
            columns.append(self._covariate[site])
        trend = terms.trend[time, stratum]
        columns += [trend * (stratum == number) for number in range(len(self._rate_names))]
        if not self.model.stationary:
            columns.append(terms.memory[time, stratum])
        return MeanDesign(np.array(columns).T, offset=terms.offset[time, stratum])

    def evaluate(
        self, y: Floats, values: Values, estimated: Sequence[str] = (), restricted: bool = False
    ) -> Evaluation:
        """Evaluate, with the derivatives that `complex_step` values carry.

        The estimated means take their best values, but for any that are among the values. If
        restricted, all the estimated ones are integrated out.
        """
        # Every value gets one axis, with an entry for each derivative, or else a single entry.
        stepped = [np.atleast_1d(value) for value in values.values() if np.iscomplexobj(value)]
        zeros = np.atleast_1d(0.0 * sum(stepped))
        batch = {name: value + zeros for name, value in values.items()}
        try:
            with np.errstate(all="ignore"):
                evaluation = self._evaluate(y, batch, estimated, restricted)
        except np.linalg.LinAlgError:  # a covariance that is singular gives the data no density
            return Evaluation(-math.inf)
        if math.isfinite(evaluation.loglik) and np.isfinite(evaluation.gradient).all():
            return evaluation
        return Evaluation(-math.inf)

    def _evaluate(
        self, y: Floats, batch: Values, estimated: Sequence[str], restricted: bool
    ) -> Evaluation:
        pattern = self.pattern
        cell_means, within = self.cell_means(y)
        stepped_terms, stepped_covariance = moments(self.model, batch, pattern.steps)
        terms = MeanTerms._make(term[0].real for term in stepped_terms)
        covariance = Covariance._make(
            np.ascontiguousarray(field.real)[0] for field in stepped_covariance
        )
        solver = self.solver(pattern, covariance)
        tau2 = covariance.tau2

        design, offset = self.design(terms, pattern.site, pattern.time)
        beta = np.array([batch[name][0].real if name in batch else 0.0 for name in self.means])
        residual = cell_means + tau2 / 2 - offset - design @ beta
        fit = self._regress(
            solver,
            design,
            beta,
            residual,
            free=[self.means.index(name) for name in estimated],
            held=[i for i, name in enumerate(estimated) if name in batch],
            restricted=restricted,
        )
        score = fit.vectors[:, 0]  # the derivative of ln L in the mean of each cell
        loglik = -0.5 * (y.size * LOG_2PI + solver.logdet + np.log(pattern.count).sum())
        loglik += fit.reml_term
        loglik -= 0.5 * score @ fit.residual
        degrees = y.size - cell_means.size  # of freedom among the replicates
        if degrees:
            loglik -= 0.5 * (degrees * np.log(tau2) + within / tau2)
        means = dict(zip(self.means, fit.beta.tolist(), strict=True))
        if not np.iscomplexobj(batch["range"]):
            return Evaluation(float(loglik), means=means, root=fit.root)

        # The solver's adjoints are those of 2 ln L.
        adjoints = solver.adjoints(fit.vectors)
        from_replicates = (within / tau2 - degrees) / tau2 if degrees else 0.0
        adjoints["tau2"] += from_replicates - score.sum()
        # Each link of the chain is a quantity that carries complex steps, and its adjoint.
        links = [(getattr(stepped_covariance, name), twice / 2) for name, twice in adjoints.items()]
        design_adjoint = fit.reml_adjoint + score[:, None] * fit.beta
        links += self._links_of_terms(stepped_terms, score, design_adjoint)
        for name, adjoint in zip(self.means, score @ design, strict=True):
            if name in batch:
                links.append((batch[name], adjoint))
        gradient = sum(
            stepped.imag.reshape(len(stepped), -1) @ np.ravel(adjoint) for stepped, adjoint in links
        )
        return Evaluation(
            float(loglik), gradient=np.asarray(gradient) / COMPLEX_STEP, means=means, root=fit.root
        )

    def _regress(
        self,
        solver: Solver,
        design: Floats,
        beta: Floats,
        residual: Floats,
        *,
        free: list[int],
        held: list[int],
        restricted: bool,
    ) -> _Regression:
        """Move the `free` entries of beta to their best values.

        `held` are the positions, among those, that stay as they are, though REML integrates them.
        """
        reml_term = 0.0
        reml_adjoint = np.zeros(design.shape)
        if not free:
            vectors = solver.solve(residual[:, None])
            return _Regression(beta, residual, np.empty((0, 0)), vectors, reml_term, reml_adjoint)

        # Orthonormal columns keep nearly parallel means, as at a small gamma, accurate.
        replicates = self.pattern.count[:, None]
        triangle: Tensor = np.linalg.qr(design[:, free] * replicates**0.5, mode="r")
        inverse_triangle = np.linalg.inv(triangle)
        basis = design[:, free] @ inverse_triangle
        solved = solver.solve(np.column_stack([residual, basis]))
        information_root = np.linalg.cholesky(basis.T @ solved[:, 1:])

        # In whitened coordinates the information is the identity, so the step is the score.
        whitening = np.linalg.inv(information_root).T
        solved_design = solved[:, 1:] @ whitening
        root = inverse_triangle @ whitening
        step = solved_design.T @ residual
        if held:  # project it onto the steps that leave those means alone
            step -= np.linalg.pinv(root[held]) @ (root[held] @ step)
        beta = beta.copy()
        beta[free] += root @ step
        residual = residual - basis @ (whitening @ step)
        vectors = solved[:, :1] - solved_design @ step[:, None]

        if restricted:
            vectors = np.c_[vectors, solved_design]
            reml_term = 0.5 * len(free) * LOG_2PI - np.log(information_root.diagonal()).sum()
            reml_adjoint[:, free] = -solved_design @ root.T
            if self.has_moving_design:  # the contrasts stay orthonormal, so as to be comparable
                reml_adjoint[:, free] += basis * replicates @ inverse_triangle.T
            else:  # the means have flat priors in their own units
                reml_term -= np.log(np.abs(triangle.diagonal())).sum()
        return _Regression(beta, residual, root, vectors, reml_term, reml_adjoint)

    def _links_of_terms(
        self, stepped: MeanTerms, score: Floats, design_adjoint: Floats
    ) -> list[tuple[Tensor, Tensor]]:
        """Pair each term of the mean with its adjoint, summed over the cells that share it."""

        def summed(by_cell: Floats) -> Tensor:
            return np.bincount(self._term_of_cell, by_cell, minlength=stepped.offset[0].size)

        rate_column = self.means.index(self._rate_names[0]) + self._stratum_of_cell
        trend_adjoint = design_adjoint[np.arange(score.size), rate_column]
        links = [(stepped.offset, summed(score)), (stepped.trend, summed(trend_adjoint))]
        if not self.model.stationary:
            links.append((stepped.memory, summed(design_adjoint[:, -1])))
        return links
