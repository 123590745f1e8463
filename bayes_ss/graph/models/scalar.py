"""From a model of one population and its data to a PyMC model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.graph.compat import UNCOMPILED, compiler_lock
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.inputs import Inputs, input_values
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.graph.models.scalar_coordinates import add_coordinates
from bayes_ss.graph.models.scalar_latent import add_latent
from bayes_ss.graph.models.scalar_marginal import add_marginal, add_restricted
from bayes_ss.spec.model import Model, is_gaussian, label
from bayes_ss.spec.parameters import element_names
from bayes_ss.spec.priors import Priors, Scales

_PRIOR_DRAWS = 2000  # enough to show a prior's shape, and few enough to draw without compiling


def scalar_model(
    model: Model, data: Observations, scales: Scales, form: str, priors: Priors, clones: int
) -> pm.Model:
    """Build the latent, marginal or restricted form of a model of one population."""
    if not is_gaussian(model) and (form != "latent" or model._constants.get("tau2") == 0):
        raise DataError(
            f"{label(model)} is not Gaussian, so its only PyMC form is the latent one, which needs "
            "some observation error."
        )
    priors = check_priors(model, priors)
    inputs = Inputs(input_values(model, data, scales, clones), swappable=False)
    coords = {
        "time": inputs.numbers["times"],
        "observation": np.arange(inputs.numbers["observed"].size),
    }
    if form == "latent":
        coords |= CloneAxis(clones).coords
    integrated_means = []
    if form == "restricted":
        integrated_means = [name for name in model.free if model.quantities[name].in_mean]

    with pm.Model(coords=coords) as built:
        values = add_parameters(model, inputs, priors, skip=integrated_means)
        if form == "latent":
            add_latent(model, data, values, inputs, CloneAxis(clones))
        elif integrated_means:
            add_restricted(model, values, inputs, integrated_means)
        else:
            add_marginal(model, values, inputs, dims="observation")
    return built


def sampling_model(model: Model, inputs: Inputs, priors: Mapping[str, Any]) -> pm.Model:
    """Build the marginal form for a series of any length, in coordinates that NUTS likes."""
    with pm.Model(check_bounds=False) as built:
        values = add_coordinates(model, inputs, priors)
        add_marginal(model, values, inputs, dims=None)
    return built


def prior_draws(built: pm.Model, names: Iterable[str], seed: int) -> dict[str, Floats]:
    """Draw each element of some variables from its prior. An improper prior is left out."""
    by_element: dict[str, Floats] = {}
    for name in names:
        try:
            with compiler_lock:
                draws = pm.draw(built[name], _PRIOR_DRAWS, random_seed=seed, mode=UNCOMPILED)
        except NotImplementedError:  # how PyMC refuses to draw from a flat prior
            continue
        elements = element_names(name, draws.shape[1:])
        by_element.update(zip(elements, draws.reshape(_PRIOR_DRAWS, -1).T, strict=True))
    return by_element
