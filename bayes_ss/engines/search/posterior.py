"""A posterior density as a surface: a full likelihood with the log prior added."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_ss.engines.binding import Binding
from bayes_ss.engines.search.axes import within
from bayes_ss.engines.search.multistart import MultistartSurface, Objective
from bayes_ss.spec.evaluation import COMPLEX_STEP, Evaluation
from bayes_ss.spec.priors import Priors, Values

# A prior of the user's on the error may put a real peak this close to the spike.
_NARROW_SPIKE = 1e-6


def with_prior(likelihood: MultistartSurface, priors: Priors) -> MultistartSurface:
    """Add the log prior to a full likelihood that has an axis for each free parameter."""
    binding = likelihood.binding
    users = {}
    if priors is not None:
        from bayes_ss.graph.models.priors import prior_densities

        users = prior_densities(binding.model, priors)
    defaults = {name: prior for name, prior in binding.priors.items() if name not in users}

    def objective_of(binding: Binding) -> Objective:
        loglik_at = likelihood.objective_of(binding)

        def objective(values: Values) -> Evaluation:
            terms = [x.log_density(values[x.on or name]) for name, x in defaults.items()]
            terms += [density.at(values[name]) for name, density in users.items()]
            log_prior = sum(terms)
            point = loglik_at(values)
            if point.gradient.size:  # it has none where it has no value
                point = point._replace(gradient=point.gradient + np.imag(log_prior) / COMPLEX_STEP)
            return point._replace(loglik=point.loglik + np.ravel(log_prior)[0].real)

        return objective

    axes = dict(likelihood.axes)
    axis_priors = dict(likelihood.priors)
    for name, density in users.items():
        if density.support != binding.model.quantities[name].domain:
            axes[name] = within(density.support, density.typical)
            axis_priors.pop(name, None)

    guesses = list(likelihood.guesses)
    if users:
        typical = {name: density.typical for name, density in users.items()}
        guesses += [{**guess, **typical} for guess in likelihood.guesses]

    spike = likelihood.spike
    if isinstance(priors, Mapping):
        is_flat = (isinstance(priors.get(name, "flat"), str) for name in spike.variances)
        if not all(is_flat):
            spike = spike._replace(width=_NARROW_SPIKE)
    return replace(
        likelihood,
        kind="map",
        objective_of=objective_of,
        axes=axes,
        priors=axis_priors,
        guesses=guesses,
        spike=spike,
    )
