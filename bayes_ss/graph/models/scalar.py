"""From a model of one population and its data to a PyMC model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.graph.compat import compiler_lock
from bayes_ss.graph.models.inputs import Inputs, input_values
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.graph.models.scalar_coordinates import add_coordinates
from bayes_ss.graph.models.scalar_latent import add_latent
from bayes_ss.graph.models.scalar_marginal import add_marginal, add_restricted
from bayes_ss.spec.model import Model, is_gaussian, label
from bayes_ss.spec.parameters import element_names
from bayes_ss.spec.priors import Priors, Scales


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
    if form == "latent" and clones > 1:
        coords["clone"] = np.arange(clones)
    means = [name for name in model.free if form == "restricted" and model.quantities[name].in_mean]
    with pm.Model(coords=coords) as pymc_model:
        values = add_parameters(model, inputs, priors, skip=means)
        if form == "latent":
            add_latent(model, data, values, inputs, clones)
        elif means:
            add_restricted(model, values, inputs, means)
        else:
            add_marginal(model, values, inputs, "observation")
    return pymc_model


def sampling_model(model: Model, inputs: Inputs, priors: Mapping[str, Any]) -> pm.Model:
    """Build the marginal model for a series of any length, in coordinates that NUTS likes."""
    with pm.Model(check_bounds=False) as pymc_model:
        add_marginal(model, add_coordinates(model, inputs, priors), inputs, None)
    return pymc_model


def prior_draws(built: pm.Model, names: Iterable[str], seed: int) -> dict[str, Floats]:
    """Draw some variables from their priors. One whose prior cannot be drawn is left out."""
    drawn: dict[str, Floats] = {}
    for name in names:
        try:
            with compiler_lock:
                values = pm.draw(built[name], 2000, random_seed=seed, mode="FAST_COMPILE")
        except NotImplementedError:  # an improper prior
            continue
        elements = element_names(name, values.shape[1:])
        drawn |= dict(zip(elements, values.reshape(len(values), -1).T, strict=True))
    return drawn
