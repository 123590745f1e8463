"""What a reader should know about a fit, by name and in a sentence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_ss.engines.binding import Binding
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.search.surface import RIVAL_MODE, Mode

# A series with zeros is "mostly_zeros" if fewer surveys than this, or this share, counted any.
_FEWEST_SEEN, _LEAST_SHARE_SEEN = 5, 0.25

FLAGS = {
    "no_observation_error": (
        "The best fit has no observation error (tau2 = 0). That seldom means the counts are exact: "
        "more often the series cannot tell error from real change. Read the interval of tau2, and "
        "take replicate counts if you can."
    ),
    "no_process_noise": (
        "The best fit has no process noise: the population follows a smooth curve and all else "
        "is counting error. Short series often give this by chance, and it understates risk. "
        "Read the interval of the process variance before relying on it."
    ),
    "no_density_dependence": (
        "The best fit has no pull toward an equilibrium (such as theta = 0 or c = 1), so the "
        "data do not locate a long-run mean or a carrying capacity. Describe the series with egss "
        "instead."
    ),
    "explosive": (
        "At these estimates a disturbance grows without end. With an estimated start, a regulated "
        "population can pass for that, run backward, so do not take it for a finding. Use the "
        "stationary start, or a Bayesian fit."
    ),
    "no_autocorrelation": (
        "One count says nothing about the next, so the speed of return to equilibrium cannot be "
        "measured. Without replicates, neither can process noise be told from observation error: "
        "trust only their total. Survey more often, or take replicate counts."
    ),
    "perfect_alternation": (
        "The best fit swings up and down in strict alternation (c = -1). In a short series that "
        "is usually chance. Unless you expect a two-step cycle, use ouss, which rules it out."
    ),
    "multiple_modes": (
        "The likelihood has another peak nearly as high, which explains the data differently. "
        "Draw only conclusions that hold at both. Replicate counts usually settle it."
    ),
    "unbounded_likelihood": (
        "The likelihood is infinite at tau2 = 0, where the model passes exactly through the first "
        "count (or through identical replicates). That spike is no estimate, so this is the "
        "highest finite peak. Unless replicates are identical, REML has no spike: prefer it."
    ),
    "no_overdispersion": (
        "The counts vary no more than Poisson counts do (dispersion = 0). Use Poisson observation, "
        "which fits as well with one parameter fewer."
    ),
    "mostly_zeros": (
        "Nearly every survey counted none, so the series says almost nothing about abundance or "
        "how it changes. Do not rely on these estimates or their intervals. Raise the effort, or "
        "pool sites."
    ),
    "no_spatial_correlation": (
        "The best fit has no correlation between sites (rho = 0): each has its own good and bad "
        "years. Read the interval of rho or of the range before designing a survey on that."
    ),
    "no_site_variation": (
        "The best fit gives the sites no levels, or no trends, of their own: the variance of those "
        "is 0. Chance explains how they differ. Fixing that variance at 0 gives the same fit."
    ),
    "empty_sites": (
        "Some sites have no count at all, so they add nothing to the fit. They are listed with the "
        "data. If their cells should be zeros, enter those."
    ),
    "grid_inaccurate": (
        "The likelihood still changed on the finest grid, so it and the estimates may be wrong. "
        "That happens with chaotic or explosive dynamics. Check them by data cloning."
    ),
    "on_boundary": (
        "The maximum is at or beyond the end of a parameter's range, so it is reported there "
        "and has no standard error. The model may be more complex than the data need."
    ),
    "not_estimable": (
        "However often the data are cloned, some parameters stay uncertain: other values fit just "
        "as well, and those shown come from the prior. Run diagnose to see what can be estimated."
    ),
    "disagrees_with_ml": (
        "Cloning and the exact maximum likelihood differ by more than Monte Carlo error explains. "
        "Trust the exact one. More clones usually close the gap, unless a prior rules it out."
    ),
    "search_restarted": (
        "A profile found a higher maximum than the first search had, so the search was restarted "
        "from there, and the fit now holds the new estimates. Discard any that you copied before."
    ),
    "steady_trend": (
        "The best fit has a growth rate that never changes (sigma2_rate = 0), which is egss. Read "
        "the interval of sigma2_rate before concluding that the trend is steady."
    ),
    "known_errors_suffice": (
        "The best fit has no observation error beyond the known errors (tau2 = 0). That is what "
        "sound standard errors should give."
    ),
    "variance_at_zero": (
        "The best fit gives some series no observation error, or some population no process "
        "noise. With a variance for each, that often happens by chance. Read their intervals, or "
        "let them share one."
    ),
    "singular_noise": (
        "The best fit has fewer independent kinds of good and bad years than populations, such as "
        "a correlation of 1. That is common in short series. Read the intervals before concluding "
        "that they move as one."
    ),
    "equal_drifts": (
        "The best fit gives every population the same drift (sigma2_trend = 0): chance explains "
        "how their trends differ. Read the interval of sigma2_trend."
    ),
    "never_overlap": (
        "Some series are never counted at the same time as the others, so the data cannot identify "
        "how they are related. Only the model's assumptions link them."
    ),
    "shared_years": (
        "The populations share their good and bad years. Under independent noise a common drift "
        "and a forecast are too certain."
    ),
    "approximate_likelihood": (
        "The likelihood is estimated by simulation, and here its error is over 0.1, so it and the "
        "estimates may be off. That happens with very sparse counts. Check them by data cloning."
    ),
    "outlier": "One count is far from what the others suggest. Check it.",
    "changing_trend": "The trend has changed, so one rate does not describe the whole series.",
    "autocorrelated_residuals": (
        "Good and bad years come in a pattern that the model lacks, such as a cycle. The change "
        "then depends on where the series begins and ends, and a forecast misses the swings."
    ),
    "seasonal": (
        "The counts rise and fall with the time of year, which a model without seasons mistakes "
        "for real change."
    ),
    "persistent_errors": (
        "The rise or fall would not be clear if errors of counting last for years, as with a "
        "change of observer or method."
    ),
    "none_seen": "The last surveys all counted none, so the population may be gone.",
    "arrived": "None was counted at first, so the change is measured from the arrival.",
    "much_uncounted": (
        "At some times much of the total was not counted. That part is taken to have kept its "
        "share, which no count can confirm."
    ),
    "series_come_and_go": (
        "Many series start late and many end early. If a site is listed only while it is occupied, "
        "its absences have to be zeros."
    ),
    "change_withheld": (
        "So little of the total was counted at the start or the end that the counts cannot say how "
        "it changed. Choose a period that was better counted."
    ),
    "disagrees_with_trim": (
        "TRIM's trend differs by more than either interval allows. TRIM fills a gap from all of a "
        "series' counts, and this index from the nearest, so the series that were missed have "
        "trends of their own. Look at those that depart most."
    ),
    "already_below": (
        "The population is probably at or under the threshold already, so the chance says little "
        "about the future. Choose a lower threshold to ask about a further fall."
    ),
    "not_converged": (
        "The computation did not settle, so these numbers may be wrong. For a sampled fit, take "
        "more draws or clones, or firmer priors; otherwise simplify the model or fix a parameter."
    ),
}


def unidentified(engine: Engine) -> str:
    """Name what the pattern of the counts cannot identify, if anything."""
    reasons = "; ".join(dict.fromkeys(engine.binding.unidentified.values()))
    return f"The data cannot identify this structure: {reasons}." if reasons else ""


def raised(flags: Mapping[str, object]) -> list[str]:
    """Return the names of those whose condition holds."""
    return [name for name, condition in flags.items() if condition]


def data_flags(binding: Binding) -> list[str]:
    """Flag a series that is too empty to trust, empty sites, and series that never overlap."""
    data = binding.data
    surveys = data.times.size
    seen = np.unique(data.time[data.abundance > 0]).size
    is_sparse = seen < _FEWEST_SEEN or seen <= _LEAST_SHARE_SEEN * surveys
    return raised(
        {
            "mostly_zeros": seen < surveys and is_sparse,
            "empty_sites": data._members.get("empty_sites"),
            "never_overlap": binding.unidentified,
        }
    )


def mode_flags(engine: Engine, modes: list[Mode], unbounded: bool) -> list[str]:
    """Return the flags of a fit that maximised something."""
    rivals = [mode for mode in modes if modes[0].loglik - mode.loglik < RIVAL_MODE]
    of_search = {
        "multiple_modes": sum(mode.converged for mode in rivals) > 1,
        "unbounded_likelihood": unbounded,
        "not_converged": not all(mode.converged for mode in rivals),
    }
    return engine.edge_flags(modes[0]) + raised(of_search)


def mode_table(engine: Engine, modes: list[Mode]) -> pd.DataFrame:
    """Tabulate local maxima."""
    names = engine.model.parameters
    rows = [
        [
            mode.loglik,
            *(mode.values[name] for name in names),
            engine.edge_flags(mode) + raised({"not_converged": not mode.converged}),
        ]
        for mode in modes
    ]
    return pd.DataFrame(rows, columns=["loglik", *names, "flags"])
