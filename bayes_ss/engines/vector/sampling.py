"""What NUTS runs on for a vector state. Importing this imports PyMC."""

from collections.abc import Mapping
from functools import partial
from operator import mul
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.vector.common import VectorEngine
from bayes_ss.engines.vector.draws import with_means
from bayes_ss.engines.vector.means import Means
from bayes_ss.graph.compat import compiler_lock
from bayes_ss.graph.models.priors import check_priors
from bayes_ss.graph.models.vector import Guide, add_latent, new_model, parameters, symbolic_system
from bayes_ss.graph.nuts.pymc_targets import LatentTarget, Stopping
from bayes_ss.graph.nuts.sampler import Run, Sampler, Settings
from bayes_ss.graph.ops.vector_kalman import vector_loglik
from bayes_ss.kernels.vector.likelihood import regress_each
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Priors, Tensor, Values

if TYPE_CHECKING:
    from bayes_ss.engines.vector.gaussian import GaussianEngine

_LEAST_MEAN = 1e-6  # of a zero that says nothing of the state, as a failed survey does


class CollapsedTarget:
    """The marginal, with the means that have normal priors integrated out and drawn afterward.

    That leaves NUTS a few dimensions without funnels, however many terms there are.
    """

    form = "marginal"
    stopping = Stopping(16384, 1024, 0.01, 8)

    def __init__(self, engine: "GaussianEngine", priors: Priors) -> None:
        self._engine, self._priors = engine, check_priors(engine.model, priors)
        self._means = [name for name in engine.means if name not in self._priors]
        if len(self._means) == len(engine.model.free):  # NUTS needs something to move
            self._means = self._means[:-1]
        sampled = [name for name in engine.model.free if name not in self._means]
        self._sampler = Sampler(self._build(), sampled)

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample."""
        run = self._sampler.run(settings, rng, {"clones": np.array([float(clones)])}, starts)
        return with_means(self._engine, run, self._means, rng, clones)

    def start_at(self, run: Run, chain: int, draw: int) -> Floats:
        """Return a draw as a start."""
        return run.positions[chain, draw]

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Return the coordinates of some values."""
        built = self._build()
        for variable in built.free_RVs:
            built.set_initval(variable, values[variable.name])
        with compiler_lock:
            return np.array(list(built.initial_point(random_seed=0).values()), float)

    def _build(self) -> pm.Model:
        engine = self._engine
        means = Means.under({name: engine.priors[name] for name in self._means})
        with new_model(engine.design) as built:
            values = means.by_column(
                parameters(engine.design, engine.scales, self._priors, self._means)
            )
            system = symbolic_system(engine.design, values, engine.y, len(self._means) + 1)
            is_step = np.arange(len(self._means) + 1) < len(self._means)
            shift, target = (x - is_step * x[..., -1:] for x in (system.intercept, system.observed))
            clones = pm.Data("clones", np.ones(1))
            pm.Potential(
                "loglik", vector_loglik(system._replace(intercept=shift, observed=target), clones)
            )
        return built


def latent_target(engine: VectorEngine, priors: Priors) -> LatentTarget:
    """Return the latent form, with its means and shocks measured from where the data put them."""
    own, design = check_priors(engine.model, priors), engine.design
    means = Means.under({name: engine.priors[name] for name in engine.means if name not in own})
    usual = {name: x[0] for name, x in engine.probes.items()} | engine.guess(-2.0, -2.0)
    y, error = engine.working(usual)
    system = means.system(design, usual, y)
    system.error_variance[:] = error
    solved = regress_each(system, means.integrated, 1.0, 1.0)[1][0]

    def build(clones: int) -> pm.Model:
        with new_model(design, clones) as built:
            values = parameters(design, engine.scales, own, list(means.priors))
            guide = Guide(y, partial(_error_like, engine, values, y, error))
            if means.priors:
                values |= _add_means(engine, means, solved, values, guide, clones)
            add_latent(design, engine.y, values, clones, guide)
        return built

    return LatentTarget(build, engine.variables(), ["X"])


def _error_like(
    engine: VectorEngine, values: Values, y: Floats, usual: Floats, rows: Integers
) -> Tensor:
    """Return the rough variance of some log rows, as it changes with the parameters."""
    if not engine.has_counts:
        known = engine.design.known
        # What a usual error has beyond the scale is an outlier's, and stays as the scale shrinks.
        return values["tau2"] + np.maximum(usual - 2 * np.median(usual - known), known)[rows]
    mean = (np.exp(y) * engine.data.effort[engine.design.rows])[rows]
    law = observer(engine.model)
    if law.scale == "count":  # a count far above its mean is surer than that mean would make it
        mean = np.maximum(mean, np.maximum(engine.y[rows], _LEAST_MEAN))
    return pt.as_tensor(law.squared_cv(values, mean))


def _add_means(
    engine: VectorEngine, means: Means, solved: Floats, values: Values, guide: Guide, clones: int
) -> dict[str, Tensor]:
    """Add the means as functions of coordinates whose posterior is roughly standard."""
    names, position = list(means.priors), pm.Flat("position", shape=len(means.priors))
    root, best = solved[:-1, :-1] * clones**-0.5, solved[:-1, -1]
    sd, moves = means.basis.diagonal(), [position[i] for i in range(len(names))]
    # Sums of scalars compile into one loop, as products of arrays would not.
    scores = [x + sum(map(mul, moves[i:], root[i, i:])) for i, x in enumerate(best)]
    places = [centre + size * x for centre, size, x in zip(means.centre, sd, scores, strict=True)]
    found = {n: unit * x for n, unit, x in zip(names, means.units(values), places, strict=True)}
    log_jacobian = 0.0
    if "x0" in names and engine.spike == ("tau2",):  # its posterior narrows as the error does
        at, width = names.index("x0"), pt.sqrt(guide.error(np.zeros(1, int))[0] / clones)
        if not np.delete(root[:, at], at).any():
            offset = engine.design.offset({**values, **found}, engine.design.rows[:1])
            found["x0"] = guide.y[0] - pt.sum(offset) + width * moves[at]
            scores[at] = (found["x0"] - means.centre[at]) / sd[at]
            log_jacobian = pt.log(width)
    pm.Potential("means_prior", log_jacobian - 0.5 * sum(x**2 for x in scores))
    return {name: pm.Deterministic(name, x) for name, x in found.items()}
