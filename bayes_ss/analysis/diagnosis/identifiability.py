"""Which parameters the data can estimate."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.analysis.diagnosis.ridges import correlations, estimable_combinations, ridge_direction
from bayes_ss.analysis.diagnosis.verdicts import WIDEST_RATIO, Evidence, judge, overlap
from bayes_ss.analysis.uncertainty.confidence import intervals, is_profiled
from bayes_ss.analysis.uncertainty.profiles import Profiler
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.choice import recipe_for
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.prior_draws import draw_priors
from bayes_ss.engines.search.surface import LIKELIHOODS, RIVAL_MODE
from bayes_ss.inference import fitting
from bayes_ss.inference.display import Readable
from bayes_ss.inference.flags import unidentified
from bayes_ss.inference.result import Fit, draws_by_clones, draws_of, engine_of, priors_of
from bayes_ss.inference.shrinkage import behaviour
from bayes_ss.spec.parameters import REAL, variable_name
from bayes_ss.spec.priors import Priors
from bayes_ss.spec.registry import ModelSource, as_model
from bayes_ss.spec.simulation import Seed, repeatable

# The level of an interval whose profile falls by 1e-4, which is the precision of the search.
_FLAT_LEVEL = 0.0113


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Readable):
    """What the data can and cannot estimate. Print it, or pass it to `plot.diagnosis`.

    Attributes
    ----------
    params : pandas.DataFrame
        For each free parameter, its `verdict` ("estimable", "weak", "boundary" or
        "not_estimable") and the `reasons`; then the evidence: `estimate`, `lower`, `upper`, its
        behaviour under `cloning`, its strongest `correlation`, and the `overlap` of its prior and
        posterior.
    verdicts : dict
        The verdict of each parameter.
    ridge : pandas.Series
        The direction in which the doubtful parameters move together, in standard deviations.
        Empty if there is none.
    combinations : pandas.DataFrame
        The `estimate` and `se` of functions of doubtful parameters that are estimable.
    modes : pandas.DataFrame
        The peaks of the likelihood, the highest first.
    advice : list of str
        What would help.
    fit : Fit
        The fit whose estimates and intervals were judged.
    clone : Fit or None
        The fit by cloning, which is None where the likelihood has no finite maximum.
    """

    params: pd.DataFrame
    ridge: pd.Series
    combinations: pd.DataFrame
    advice: list[str]
    fit: Fit
    clone: Fit | None

    @property
    def verdicts(self) -> dict[str, str]:
        """The verdict of each parameter."""
        return self.params["verdict"].to_dict()

    @property
    def modes(self) -> pd.DataFrame:
        """The local maxima of the fit's likelihood."""
        return self.fit.modes


def diagnose(
    fit: Fit | Source, model: ModelSource | None = None, *, seed: Seed = None
) -> Diagnosis:
    """Judge each parameter by cloning, profiles, curvature, and the overlap of prior and posterior.

    Parameters
    ----------
    fit : Fit, or data
        A fit by ML or REML is judged as it is. For any other fit of a built-in model, the
        estimates and profiles are those of ML, or of REML where ML has no finite maximum.
    model : str, Model, path or callable, optional
        The model, if data are given in place of a fit.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> ss.diagnose(fit, seed=1).verdicts["c"]
    'weak'
    """
    if isinstance(fit, Fit) == (model is not None):
        raise DataError("Give diagnose a fit, or data and a model.")
    seed = repeatable(seed)
    return diagnosis_of(
        *_fits(fit, model, seed), seed, priors_of(fit) if isinstance(fit, Fit) else None
    )


def diagnosis_of(
    judged: Fit, clone: Fit | None, posterior: dict[str, Floats], seed: int, priors: Priors = None
) -> Diagnosis:
    """Judge a fit, given any fit by cloning and draws from the plain posterior."""
    engine = engine_of(judged)
    prior = draw_priors(engine, priors, seed)
    draws = draws_by_clones(clone) or {1: posterior}
    # The correlations of a mean depend on the units of abundance, so they say nothing.
    shape = [name for name in judged.model.free if not judged.model.quantities[name].in_mean]
    matrix = correlations(draws[max(draws)], shape)
    table, profiler = intervals(judged), Profiler(judged) if is_profiled(judged) else None
    # On a ridge the chains never agree, and that says nothing against the other parameters.
    unsettled = "not_converged" in judged.flags and "not_estimable" not in judged.flags
    rows = {}
    for name in judged.model.free:
        quantity = judged.model.quantities[name]
        others = matrix[name].drop(name).dropna() if name in shape else pd.Series(dtype=float)
        partner = others.abs().idxmax() if len(others) else ""
        evidence = Evidence(
            **table.loc[name, ["estimate", "lower", "upper"]],
            cloning=behaviour({k: values[name] for k, values in draws.items()}, quantity.domain),
            flat=profiler is not None and _is_flat(profiler, name),
            rival=_rival(profiler, name) if profiler else math.nan,
            correlation=others.get(partner, math.nan),
            partner=partner,
            overlap=overlap(prior[name], posterior[name]) if name in prior else math.nan,
        )
        is_log = engine.observation is not None and variable_name(name) in (
            "mu",
            "x0",
            "equilibrium",
        )
        verdict, reasons = judge(evidence, quantity.domain, is_log)
        if name in engine.binding.unidentified:
            verdict, reasons = "not_estimable", [engine.binding.unidentified[name]]
        if verdict == "estimable" and unsettled:
            verdict, reasons = "weak", ["cloning did not settle, so it cannot be vouched for"]
        rows[name] = {"verdict": verdict, "reasons": reasons, **evidence._asdict()}
    for name, row in rows.items():
        other = judged.model.quantities[name].moves_with
        if other in rows and row["verdict"] == "estimable" != rows[other]["verdict"]:
            row |= {"verdict": "weak", "reasons": [f"it moves with {other}"]}
    params = pd.DataFrame.from_dict(rows, orient="index").drop(columns=["flat", "rival", "partner"])
    verdicts = params["verdict"].to_dict()
    doubtful = [name for name in shape if verdicts[name] != "estimable"]
    return Diagnosis(
        params=params,
        ridge=_ridge(draws, doubtful, verdicts),
        combinations=_combinations(judged, clone, verdicts, table),
        advice=_advice(judged, clone, verdicts),
        fit=judged,
        clone=clone,
    )


def _fits(
    source: Fit | Source, model: ModelSource | None, seed: int
) -> tuple[Fit, Fit | None, Draws]:
    """Return the fit to judge, a fit by cloning, and draws from the plain posterior."""
    if isinstance(source, Fit):
        given = source
    else:
        assert model is not None
        method = "clone" if recipe_for(as_model(model)).methods[0] == "bayes" else None
        given = fitting.fit(source, model, method, seed=seed)
    engine = engine_of(given)

    def refit(method: str) -> Fit | None:
        try:
            return given if given.method == method else fitting.refit(given, method, seed=seed)
        except EstimationError:
            if method in ("bayes", "reml") or (method == "clone" and engine.samples_states):
                raise
            return None  # only the spike of ML, which the advice reports

    clone = refit("clone")
    judged = given if given.method in LIKELIHOODS else clone
    if given.method not in LIKELIHOODS:
        if not engine.samples_states:
            judged = refit("ml") or refit("reml" if "reml" in engine.methods else "bayes")
        elif clone is not None and len(clone.modes) and engine.likelihood.has_quick_profiles:
            judged = refit("ml")
    assert judged is not None
    return judged, clone, draws_by_clones(clone).get(1) or draws_of(refit("bayes") or given)


def _is_flat(profiler: Profiler, name: str) -> bool:
    """Tell whether very different values fit as well as the estimate, to the search's precision."""
    if not profiler.can_profile(name):
        return False
    line, (lower, upper) = profiler.surface.scale(name), profiler.interval(name, _FLAT_LEVEL)
    if line.domain == REAL or line.exponential:
        return (lower, upper) == line.domain
    # Far out on the line every value is the edge in all but name, so only its middle counts.
    return float(np.ptp(np.clip([line.coordinate(lower), line.coordinate(upper)], -3, 3))) > 1


def _rival(profiler: Profiler, name: str) -> float:
    """Return the value at a competing peak, if it is half a standard error or more away."""
    best, *others = profiler.modes
    for mode in others:
        distance = abs(mode.values[name] - best.values[name])
        if best.loglik - mode.loglik < RIVAL_MODE and distance > 0.5 * profiler.fit.se[name]:
            return mode.values[name]
    return math.nan


def _ridge(draws: dict[int, Draws], doubtful: list[str], verdicts: dict[str, str]) -> pd.Series:
    """Read the ridge where it is longest: many clones if it is flat, and few if it has a peak."""
    lost = [name for name in doubtful if verdicts[name] == "not_estimable"]
    if len(lost) > 1:
        return ridge_direction(draws[max(draws)], lost)
    return ridge_direction(draws[min(draws, key=lambda clones: abs(clones - 4))], doubtful)


def _combinations(
    judged: Fit, clone: Fit | None, verdicts: dict[str, str], table: pd.DataFrame
) -> pd.DataFrame:
    found = {}
    if clone and clone.cloning and any(verdicts[n] != "estimable" for n in judged.model.free):
        found = estimable_combinations(clone, verdicts)
    # One that the fit's own table holds must agree with it. White noise has nothing but its total.
    if judged is not clone and "no_autocorrelation" not in judged.flags:
        for name in found.keys() & set(table.index):
            row = table.loc[name]
            found[name] = row["estimate"], row["se"] if math.isfinite(row["se"]) else found[name][1]
            if row["open"] or row["upper"] > WIDEST_RATIO * row["lower"]:
                del found[name]
    return pd.DataFrame.from_dict(found, orient="index", columns=["estimate", "se"], dtype=float)


def _advice(judged: Fit, clone: Fit | None, verdicts: dict[str, str]) -> list[str]:
    model, data = judged.model, judged.data
    doubtful = {name for name in model.free if verdicts[name] != "estimable"}
    cells = len(set(zip(data.time, engine_of(judged).layout.series_index, strict=True)))
    has_replicates, plain = cells < len(data), set(map(variable_name, doubtful))
    variances = bool(plain & {"sigma2", "beta2", "tau2"}) and "tau2" in map(
        variable_name, model.free
    )
    engine = engine_of(judged)
    forgetful = "no_autocorrelation" in judged.flags
    advice = {
        f"{unidentified(engine)} Count them side by side for a few years.": bool(
            engine.binding.unidentified
        ),
        "Take two or more replicate counts at each survey, or at some. They measure observation "
        "error directly, which separates it from process noise.": variances and not has_replicates,
        "More replicates would sharpen tau2, and more years the process noise.": (
            variances and has_replicates
        ),
        "If other studies give the observation error, fix tau2 or give it a firm prior.": variances,
        "Survey more often: one count has been forgotten by the next.": forgetful,
        "A longer series, or one that starts far from equilibrium, would show the strength of "
        "regulation.": bool(plain & {"c", "theta", "gamma"}) and not forgetful,
        "Add sites close to others, which show how far the noise is shared.": "rho" in doubtful
        and engine.site_effects is not None,
        "More sites would show how much they differ.": bool(
            plain & {"sigma2_level", "sigma2_trend"}
        ),
        "Fix one of the parameters that cannot be estimated, or write the model in terms of a "
        "combination that can. Their posteriors only repeat their priors.": "not_estimable"
        in {verdicts[name] for name in model.free},
        "The ML likelihood has no finite peak, so cloning gives no evidence here.": (
            clone is None and judged.method != "ml"
        ),
    }
    sentences = [sentence for sentence, applies in advice.items() if applies]
    if doubtful and not sentences:
        sentences.append("More data, or firm priors from other studies, would help.")
    return sentences
