"""From a model and its data to a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayes_ss._errors import DataError, check_choice, check_count
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading import Source
from bayes_ss.graph.coordinates import add_coordinates
from bayes_ss.graph.custom import build_custom
from bayes_ss.graph.inputs import Inputs, input_values
from bayes_ss.graph.latent import add_latent
from bayes_ss.graph.marginal import add_marginal, add_restricted
from bayes_ss.graph.priors import Priors, add_parameters, check_priors
from bayes_ss.graph.sites import sites_model
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.custom import CustomModel
from bayes_ss.spec.model import Model, label
from bayes_ss.spec.parameters import element_names
from bayes_ss.spec.registry import ModelSource, as_model
from bayes_ss.spec.site_layout import as_spatial, with_data


def to_pymc(
    model: ModelSource,
    data: Source,
    form: str = "latent",
    *,
    priors: Priors = None,
    clones: int = 1,
) -> pm.Model:
    """Build an ordinary PyMC model.

    Parameters
    ----------
    model : str, Model, path or callable
    data : Observations, pandas.DataFrame or path
    form : {"latent", "marginal", "restricted"}
        "latent" has the states `X` and the log abundances or counts `y`. "marginal" has `y` alone,
        with `X` integrated out exactly. "restricted" also integrates out the means, under a flat
        prior, and holds their estimates as deterministic variables.
    priors : mapping or "flat", optional
        Replacements for the default priors, by parameter: distributions made with ``.dist()``,
        or "flat".
    clones : int
        The number of copies of the data. Above 1, the latent form has a `clone` dimension.

    Returns
    -------
    pymc.Model
    """
    check_choice("form", form, ("latent", "marginal", "restricted"))
    check_count("clones", clones)
    model, data = with_data(as_model(model), data)
    if isinstance(model, CustomModel):
        if form != "latent" or priors is not None:
            raise DataError(f"{model.name} has only its latent form, and sets its own priors.")
        return build_custom(model, data, clones)
    if model._is_spatial:
        return sites_model(*as_spatial(model, data), form, check_priors(model, priors), clones)
    if not model._is_gaussian and (form != "latent" or model._constants.get("tau2") == 0):
        raise DataError(
            f"{label(model)} is not Gaussian, so its only PyMC form is the latent one, which needs "
            "some observation error."
        )
    priors = check_priors(model, priors)
    inputs = Inputs(input_values(model, data, clones), swappable=False)
    coords = {
        "time": inputs.numbers["times"],
        "observation": np.arange(inputs.numbers["observed"].size),
    }
    if form == "latent" and clones > 1:
        coords["clone"] = np.arange(clones)
    means = [
        name for name in model.free if form == "restricted" and model._quantities[name].in_mean
    ]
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


def prior_draws(model: Model, data: Observations, priors: Priors, seed: int) -> dict[str, Floats]:
    """Draw each free parameter from its prior. One whose prior cannot be drawn is left out."""
    built = to_pymc(model, data, "marginal" if model._has_marginal else "latent", priors=priors)
    drawn: dict[str, Floats] = {}
    for name in model._variables(model.free):
        try:
            values = pm.draw(built[name], 2000, random_seed=seed, mode="FAST_COMPILE")
        except NotImplementedError:  # an improper prior
            continue
        names = element_names(name, values.shape[1:])
        drawn |= dict(zip(names, values.reshape(len(values), -1).T, strict=True))
    return drawn
