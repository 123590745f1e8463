"""How each likelihood treats the means: which are integrated out, and with what constant.

ML sets every mean to its best value. REML integrates all out under a flat prior. Differences
integrate out only a constant level. With X the regressors of those that are integrated out, the
density of orthonormal contrasts has the further term ``ln det(X' X) / 2``. That matters only where
X moves with the other parameters, and is otherwise left out, as nlme leaves it out.
"""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.means import Means, log_volume, regressors
from bayes_ss.kernels.vector.likelihood import LEAST_DISTINCT, Regressions
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import ANY_LEVEL


class Regression(NamedTuple):
    """The means of one likelihood, and whether its contrasts are made orthonormal."""

    means: Means
    is_orthonormal: bool = False

    def constant(self, system: System) -> Floats | float:
        """Return what that adds to the log-likelihood of each system of a batch, or else NaN."""
        if not self.is_orthonormal:
            return 0.0
        return log_volume(regressors(system)[..., : self.means.integrated], LEAST_DISTINCT)

    def solve(self, binding: VectorBinding, draws: Values) -> Regressions:
        """Return the log-likelihood of each draw, and the law of its coefficients."""
        system = self.means.system(binding.design, draws, binding.y)
        solved = self.means.regress(system)
        return solved._replace(loglik=solved.loglik + self.constant(system))

    def evaluate(self, binding: VectorBinding, values: Values) -> Evaluation:
        """Return the likelihood at the best of the means that are not given, with those.

        The log-likelihood is quadratic in the means, so holding some is conditioning a normal law.
        """
        solved, names = self.solve(binding, values), list(self.means.priors)
        to_means = self.means.basis * self.means.units(values)
        loglik = solved.loglik[0]
        best = solved.estimates[0] @ to_means
        root = to_means.T @ solved.covariance_root[0]
        held = [index for index, name in enumerate(names) if name in values]
        if held and loglik > -np.inf:
            miss = np.array([values[names[index]] for index in held]) - best[held]
            inverse = np.linalg.pinv(root[held])
            loglik -= 0.5 * np.sum((inverse @ miss) ** 2)
            best = best + root @ inverse @ miss
            root = root - root @ inverse @ root[held]
        free = [names.index(name) for name in binding.means if name not in values]
        return Evaluation(loglik, means={names[i]: best[i] for i in free}, root=root[free])


def regression_for(binding: VectorBinding, kind: str) -> Regression:
    """Lay out the means for "ml", "reml", "differences", or the "test" for a change."""
    if kind == "reml":
        return _restricted(binding, integrated=len(binding.means))
    if kind == "test":
        # It maximises over the size of the change, so that the contrasts are those of the model
        # without one, and the same at every time.
        return _restricted(binding, integrated=len(binding.means) - 1)
    if kind == "ml" or binding.model._known_start:
        return Regression(Means.flat(binding.priors_of(binding.means), integrated=0))
    return _of_differences(binding)


def _restricted(binding: VectorBinding, integrated: int) -> Regression:
    names = sorted(binding.means, key=lambda name: name == "change")
    columns = [binding.means.index(name) for name in names[:integrated]]
    one, other = binding.regressors[..., columns]
    regressors_move = bool(integrated) and abs(one - other).max() > 1e-9 * abs(one).max()
    return Regression(Means.flat(binding.priors_of(names), integrated), regressors_move)


def _of_differences(binding: VectorBinding) -> Regression:
    """Integrate out a constant, which is a combination of the means if it can be."""
    priors = binding.priors_of(binding.means)
    stacked = np.concatenate(binding.regressors)
    weights = np.linalg.lstsq(stacked, np.ones(len(stacked)), rcond=None)[0]
    if not np.allclose(stacked @ weights, 1):
        return Regression(Means.flat({ANY_LEVEL: None, **priors}, integrated=1))
    weights = np.round(weights, 10)
    others = np.delete(np.eye(weights.size), np.argmax(abs(weights)), axis=0)
    return Regression(Means(priors, 0 * weights, np.vstack([weights, others]), integrated=1))


def reml_design(binding: VectorBinding, regression: Regression) -> object:
    """Return what is equal for two REML likelihoods if, and only if, they can be compared."""
    if regression.is_orthonormal:
        return object()
    removed = list(regression.means.priors)[: regression.means.integrated]
    signature = _signature(binding.regressors[0][:, [binding.means.index(x) for x in removed]])
    # The plain models name their designs, and these have to match.
    elapsed = binding.time_of_row[:, None] - binding.data.times[0]
    ones = np.ones_like(elapsed)
    plain = {(): ones[:, :0], "level": ones, ("mu",): elapsed, ("x0", "mu"): np.c_[ones, elapsed]}
    return next((name for name, x in plain.items() if _signature(x) == signature), signature)


def _signature(columns: Floats) -> tuple[float, ...]:
    """Identify the span of some columns, by a random vector's part in it, and their volume."""
    probe = np.random.default_rng(0).standard_normal(len(columns))
    inside = np.sum((probe @ np.linalg.qr(columns).Q) ** 2)
    return columns.shape[1], round(float(inside), 6), round(float(log_volume(columns)), 6)
