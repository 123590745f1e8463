"""Survey designs, with the best first."""

from bayes_ss.monitoring.plans import Unschedulable
from bayes_ss.monitoring.replicate_design import ReplicateDesign
from bayes_ss.monitoring.site_design import SiteDesign
from bayes_ss.output.blocks import Block, Heading, Note, Table, chance, number, percent, prints_as


@prints_as
def site_design_blocks(result: SiteDesign) -> list[Block]:
    """Summarise a design of sites."""
    best, survey = result.best, result._survey
    one_off = best["sites"] - best["permanent_sites"]
    rows = [
        [
            f"{row.visits:g}",
            percent(row.one_off_share),
            str(row.sites),
            f"{row.permanent_sites} x {row.permanent_visits}",
            f"{row.cost:g}",
            f"{row.se:.4g}",
            chance(row.power),
            f"{row.se_change:.4g}",
        ]
        for row in result.designs.sort_values("se").itertuples()
    ]
    header = ["visits", "one-off", "sites", "permanent", "cost", "se", "power", "se of change"]
    return [
        Heading("Designs of sites, by the standard error of the trend"),
        f"The best has {best['permanent_sites']} permanent plots, each counted "
        f"{best['permanent_visits']} times in {survey.years} years"
        f"{f', and {one_off} one-off plots' * bool(one_off)}. Its standard error is "
        f"{best['se']:.3g}, and its power to detect a decline of {percent(result.decline)} over "
        f"the whole survey is {chance(best['power'])}.",
        Table(header, rows, range(8)),
        "The variances are taken as known, so a real survey does a little worse. The last column "
        f"is for a regression on the change since each permanent plot's first visit. Averaged over "
        f"{survey.layouts} layouts (seed {result.seed}).",
        *_left_out(result.left_out),
    ]


@prints_as
def replicate_design_blocks(result: ReplicateDesign) -> list[Block]:
    """Summarise a design of replicates."""
    best, table = result.best, result.designs
    errors = [name for name in table if name.startswith("rmse_")]
    rows = [
        [
            str(row["years"]),
            f"{row['replicates']}{', pooled' * bool(row['pooled'])}",
            *map(number, row[errors]),
            chance(row["on_edge"]),
            str(row["failed"]),
        ]
        for _, row in table.sort_values(f"rmse_{result.target}").iterrows()
    ]
    header = ["years", "replicates", *(name[5:] for name in errors), "a variance at 0", "failed"]
    form = "" if best["replicates"] == 1 else ", pooled" if best["pooled"] else ", kept apart"
    truth = ", ".join(f"{name} = {value:.3g}" for name, value in sorted(result.truth.items()))
    return [
        Heading("Designs of replicates, by root mean squared error"),
        f"The best for {result.target} is {best['years']} years with {best['replicates']} "
        f"count{'s' * int(best['replicates'] > 1)} a year{form}.",
        Table(header, rows, range(len(header))),
        f"From {result.resamples} series for each design (seed {result.seed}), with {truth}.",
        *_left_out(result.left_out),
    ]


def _left_out(reasons: dict[str, str]) -> list[Block]:
    # Most mixtures need more visits than there are years, which goes without saying.
    shown = {name: why for name, why in reasons.items() if not isinstance(why, Unschedulable)}
    return [Note(f"Left out, {name}", f"{why}.") for name, why in shown.items()]
