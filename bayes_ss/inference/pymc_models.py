"""Any model, as an ordinary PyMC model."""

from typing import TYPE_CHECKING

from bayes_ss._errors import check_choice, check_count
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.choice import bind
from bayes_ss.spec.priors import Priors
from bayes_ss.spec.registry import ModelSource

if TYPE_CHECKING:
    import pymc as pm


def to_pymc(
    model: ModelSource,
    data: Source,
    form: str = "latent",
    *,
    priors: Priors = None,
    clones: int = 1,
) -> "pm.Model":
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

    Examples
    --------
    >>> "X" in ss.to_pymc("gss", "example:redstart", form="latent").named_vars
    True
    """
    check_choice("form", form, ("latent", "marginal", "restricted"))
    check_count("clones", clones)
    return bind(model, data).pymc_model(form, priors, clones)
