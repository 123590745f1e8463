"""What NUTS runs on for a vector state. Importing this imports PyMC."""

from collections.abc import Mapping
from functools import partial
from operator import mul
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.gaussian import GaussianLikelihood
from bayes_ss.engines.vector.given_parameters import with_means
from bayes_ss.engines.vector.likelihood import VectorLikelihood, WorkingRows
from bayes_ss.engines.vector.means import Means
from bayes_ss.graph.compat import compiler_lock
from bayes_ss.graph.models.priors import check_priors
from bayes_ss.graph.models.vector import (
    Guide,
    add_design_parameters,
    add_latent,
    new_model,
    symbolic_system,
)
from bayes_ss.graph.nuts.pymc_targets import LatentTarget
from bayes_ss.graph.nuts.sampler import Sampler
from bayes_ss.graph.nuts.target import MARGINAL, Run, Settings
from bayes_ss.graph.ops.vector_kalman import vector_loglik
from bayes_ss.kernels.vector.likelihood import Regressions
from bayes_ss.spec.priors import Priors, Tensor, Values

_LEAST_MEAN = 1e-6  # of a zero that says nothing of the state, as a failed survey does


class CollapsedTarget:
    """The marginal, with the means that have normal priors integrated out and drawn afterward.

    That leaves NUTS a few dimensions without funnels, however many terms there are. See `Target`.
    """

    form = "marginal"
    stopping = MARGINAL

    def __init__(self, likelihood: GaussianLikelihood, priors: Priors) -> None:
        binding = likelihood.binding
        self._likelihood = likelihood
        self._priors = check_priors(binding.model, priors)
        self._means = [name for name in binding.means if name not in self._priors]
        if len(self._means) == len(binding.model.free):  # NUTS needs something to move
            self._means = self._means[:-1]
        sampled = [name for name in binding.model.free if name not in self._means]
        self._sampler = Sampler(self._build(), sampled)

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample."""
        run = self._sampler.run(settings, rng, {"clones": np.array([float(clones)])}, starts)
        return with_means(self._likelihood, run, self._means, rng, clones)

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
        return collapsed_model(self._likelihood.binding, self._priors, self._means)


def collapsed_model(
    binding: VectorBinding, priors: Mapping[str, Any], integrated: list[str]
) -> pm.Model:
    """Build the marginal with some means integrated out. This is `Means.system`, in PyTensor."""
    design, columns = binding.design, len(integrated) + 1
    means = Means.under(binding.priors_of(integrated))
    with new_model(design) as built:
        values = means.by_column(add_design_parameters(design, binding.scales, priors, integrated))
        system = symbolic_system(design, values, binding.y, columns)
        is_coefficient = np.arange(columns) < len(integrated)
        system = system._replace(
            intercept=system.intercept - is_coefficient * system.intercept[..., -1:],
            observed=system.observed - is_coefficient * system.observed[..., -1:],
        )
        pm.Potential("loglik", vector_loglik(system, pm.Data("clones", np.ones(1))))
    return built


def latent_target(likelihood: VectorLikelihood, priors: Priors) -> LatentTarget:
    """Return the latent form, with its means and shocks measured from where the data put them.

    That is judged from the working rows. It changes only the coordinates, and not the posterior.
    """
    binding, design = likelihood.binding, likelihood.binding.design
    users = check_priors(binding.model, priors)
    means = Means.under(binding.priors_of([name for name in binding.means if name not in users]))
    usual = {name: column[0] for name, column in binding.probes.items()}
    usual |= binding.guess(process=-2.0, error=-2.0)
    rows = likelihood.working_rows(usual)
    system = means.system(design, usual, rows.y)
    system.error_variance[:] = rows.error_variance
    solved = means.regress(system)

    def build(clones: int) -> pm.Model:
        with new_model(design, clones) as built:
            values = add_design_parameters(design, binding.scales, users, list(means.priors))
            guide = Guide(rows.y, partial(_working_variance, binding, values, rows))
            if means.priors:
                values |= _add_means(binding, means, solved, values, guide, clones)
            add_latent(design, binding.y, values, clones, guide)
        return built

    return LatentTarget(build, list(binding.model.free), ["X", "other_states"])


def _working_variance(
    binding: VectorBinding, values: Values, usual: WorkingRows, rows: Integers
) -> Tensor:
    """Return the rough variance of some log rows, as it changes with the parameters."""
    law = binding.law
    if not law.counts:
        # What a usual error has beyond the scale is an outlier's, and stays as the scale shrinks.
        known, variance = binding.design.known_variance, usual.error_variance
        return values["tau2"] + np.maximum(variance - 2 * np.median(variance - known), known)[rows]
    mean = (np.exp(usual.y) * binding.effort_of_row)[rows]
    if law.scale == "count":  # a count far above its mean is surer than that mean would make it
        mean = np.maximum(mean, np.maximum(binding.y[rows], _LEAST_MEAN))
    return pt.as_tensor(law.squared_cv(values, mean))


def _add_means(
    binding: VectorBinding,
    means: Means,
    solved: Regressions,
    values: Values,
    guide: Guide,
    clones: int,
) -> dict[str, Tensor]:
    """Add the means, from a position whose posterior is roughly standard normal.

    Their coefficients are ``estimates + root position``, and have standard normal priors.
    """
    names, prior_sd = list(means.priors), means.basis.diagonal()
    vector = pm.Flat("position", shape=len(names))
    position = [vector[index] for index in range(len(names))]
    root = solved.covariance_root[0] * clones**-0.5
    coefficients, added = [], {}
    for index, (name, unit) in enumerate(zip(names, means.units(values), strict=True)):
        # Sums of scalars compile into one loop, as products of arrays would not.
        move = sum(map(mul, position[index:], root[index, index:]))
        coefficients.append(solved.estimates[0, index] + move)
        added[name] = unit * (means.centre[index] + prior_sd[index] * coefficients[index])

    log_jacobian = 0.0
    if "x0" in names and binding.spike == ("tau2",):  # its posterior narrows as the error does
        x0 = names.index("x0")
        if not np.delete(root[:, x0], x0).any():  # no other mean moves with its coordinate
            width = pt.sqrt(guide.error(np.zeros(1, int))[0] / clones)
            offset = binding.design.offset({**values, **added}, binding.design.rows[:1], pt)
            added["x0"] = guide.y[0] - pt.sum(offset) + width * position[x0]
            coefficients[x0] = (added["x0"] - means.centre[x0]) / prior_sd[x0]
            log_jacobian = pt.log(width)
    pm.Potential("means_prior", log_jacobian - 0.5 * sum(x**2 for x in coefficients))
    return {name: pm.Deterministic(name, value) for name, value in added.items()}
