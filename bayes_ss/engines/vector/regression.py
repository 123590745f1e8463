"""How each likelihood treats the means: which are integrated out, and with what constant."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.vector.common import VectorEngine
from bayes_ss.engines.vector.means import Means, log_volume, regressors
from bayes_ss.kernels.vector.filtering import System
from bayes_ss.kernels.vector.likelihood import LEAST_DISTINCT, regress_each
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import ANY_LEVEL


class Regression(NamedTuple):
    """Where the regressors move with other parameters, the contrasts are made orthonormal."""

    means: Means
    is_orthonormal: bool = False

    def constant(self, system: System) -> Floats | float:
        """Return what that adds to the log-likelihood of each system of a batch, or else NaN."""
        if not self.is_orthonormal:
            return 0.0
        return log_volume(regressors(system)[..., : self.means.integrated], LEAST_DISTINCT)

    def solve(self, engine: VectorEngine, draws: Values) -> tuple[Floats, Floats]:
        """Return the log-likelihood of each draw, and the law of its coefficients."""
        system = self.means.system(engine.design, draws, engine.y)
        logliks, solved = regress_each(system, self.means.integrated, 0.0, 1.0)
        return logliks + self.constant(system), solved

    def evaluate(self, engine: VectorEngine, values: Values) -> Evaluation:
        """Return the likelihood at the best of the means that are not given, with those."""
        (loglik,), (solved,) = self.solve(engine, values)
        names, scale = list(self.means.priors), self.means.basis * self.means.units(values)
        best, root = solved[:-1, -1] @ scale, scale.T @ solved[:-1, :-1]
        if (held := [i for i, name in enumerate(names) if name in values]) and loglik > -np.inf:
            miss = np.array([values[names[i]] for i in held]) - best[held]
            inverse = np.linalg.pinv(root[held])
            loglik -= 0.5 * np.sum((inverse @ miss) ** 2)
            best, root = best + root @ inverse @ miss, root - root @ inverse @ root[held]
        free = [names.index(name) for name in engine.means if name not in values]
        return Evaluation(loglik, means={names[i]: best[i] for i in free}, root=root[free])


def regression_for(engine: VectorEngine, kind: str) -> Regression:
    """Lay out the means for "ml", "reml", "differences", or the "test" for a change."""
    priors = {name: engine.priors[name] for name in engine.means}
    if kind in ("reml", "test"):
        # The test for a change maximises over its size, so that the contrasts are those of the
        # model without it, and the same at every time.
        count = len(priors) - (kind == "test")
        priors = dict(sorted(priors.items(), key=lambda item: item[0] == "change"))
        one, other = engine.regressors[..., [engine.means.index(name) for name in priors][:count]]
        moves = bool(count) and abs(one - other).max() > 1e-9 * abs(one).max()
        return Regression(Means.flat(dict(priors), count), moves)
    if kind == "ml" or engine.model._known_start:
        return Regression(Means.flat(dict(priors), 0))
    # Differences integrate out a constant, which is a combination of the means if it can be.
    stacked = np.concatenate(engine.regressors)
    weights = np.linalg.lstsq(stacked, np.ones(len(stacked)), rcond=None)[0]
    if not np.allclose(stacked @ weights, 1):
        return Regression(Means.flat({ANY_LEVEL: None, **priors}, 1))
    weights = np.round(weights, 10)
    others = np.delete(np.eye(weights.size), np.argmax(abs(weights)), axis=0)
    return Regression(Means(dict(priors), 0 * weights, np.vstack([weights, others]), 1))


def span_of(engine: VectorEngine, regression: Regression, kind: str) -> object:
    """Return what is equal for two REML likelihoods if, and only if, they can be compared."""
    if kind != "reml":
        return None
    if regression.is_orthonormal:
        return object()
    removed = list(regression.means.priors)[: regression.means.integrated]
    own = _signature(engine.regressors[0][:, [engine.means.index(name) for name in removed]])
    elapsed = engine.data.time[engine.design.rows, None] - engine.data.times[0]
    ones = np.ones_like(elapsed)
    plain = {(): ones[:, :0], "level": ones, ("mu",): elapsed, ("x0", "mu"): np.c_[ones, elapsed]}
    return next((name for name, columns in plain.items() if _signature(columns) == own), own)


def _signature(columns: Floats) -> tuple[float, ...]:
    """Identify the space that some columns span, and their volume."""
    probe = np.random.default_rng(0).standard_normal(len(columns))
    inside = np.sum((probe @ np.linalg.qr(columns).Q) ** 2)
    return columns.shape[1], round(float(inside), 6), round(float(log_volume(columns)), 6)
