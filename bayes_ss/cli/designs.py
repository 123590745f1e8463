"""The commands that plan a survey."""

from pathlib import Path
from typing import Annotated

from bayes_ss._errors import DataError
from bayes_ss.cli.groups import Common
from bayes_ss.cli.options import flag, option
from bayes_ss.cli.parsing import listed_numbers, named_numbers
from bayes_ss.cli.pictures import picture, write_picture
from bayes_ss.monitoring.plans import ONE_OFF_SHARES
from bayes_ss.monitoring.replicate_design import design_replicates
from bayes_ss.monitoring.site_design import design_map, design_sites
from bayes_ss.output import design_summaries, records
from bayes_ss.output.saving.files import load

Pilot = Annotated[str | None, option("A saved fit, in place of the parameters.", "FILE")]
Plot = Annotated[Path | None, picture("the error of each design")]


def sites(
    budget: Annotated[float, option("What there is to spend.", "B")],
    years: Annotated[int, option("The length of the survey.", "N")],
    side: Annotated[float | None, option("The side of the square region.", "L")] = None,
    sites: Annotated[str | None, option("Or a table of the possible sites.", "FILE")] = None,
    gamma: Annotated[str | None, option("One value, or by stratum: A=0.2,B=0.6.", "G")] = None,
    rho: Annotated[float | None, option("The noise correlation at distance 1.", "R")] = None,
    sigma2: Annotated[float | None, option("The process noise variance.", "S")] = None,
    tau2: Annotated[float | None, option("The observation error variance.", "T")] = None,
    sigma2_trend: Annotated[str | None, option("Of site trends; may be by stratum.", "S")] = None,
    sigma2_level: Annotated[float | None, option("Of site levels.", "S")] = None,
    nonstationary: Annotated[bool, flag("--nonstationary", "The start is estimated too.")] = False,
    start_scale: Annotated[float | None, option("Its spread; by default 1.", "X")] = None,
    start_slope: Annotated[float | None, option("Its slope; by default 0.", "X")] = None,
    strata: Annotated[
        str | None, option("Their shares of the square: A=0.3,B=0.7.", "SHARES")
    ] = None,
    pilot: Pilot = None,
    visit_cost: Annotated[float, option("The cost of each visit.")] = 1.0,
    site_cost: Annotated[float, option("The further cost of each site.")] = 0.0,
    visits: Annotated[str | None, option("Candidate mean visits to a site.", "T[,T...]")] = None,
    one_off: Annotated[str | None, option("Candidate shares of one-off plots.", "P[,P...]")] = None,
    decline: Annotated[float, option("The share lost over the whole survey, for the power.")] = 0.3,
    layouts: Annotated[int, option("The number of random layouts.")] = 20,
    plot: Plot = None,
    heat_maps: Annotated[Path | None, picture("the best design over gamma and rho")] = None,
    *,
    common: Common,
) -> None:
    """Spread a budget over sites and years."""
    typed = {"rho": rho, "sigma2": sigma2, "tau2": tau2, "sigma2_level": sigma2_level}
    typed |= {"start_scale": start_scale, "start_slope": start_slope}
    params = {name: value for name, value in typed.items() if value is not None}
    params |= _by_stratum("gamma", gamma) | _by_stratum("sigma2_trend", sigma2_trend)
    if nonstationary:
        params.setdefault("start_scale", 1.0)
    _check_one_source(params, pilot)
    result = design_sites(
        load(pilot) if pilot else params,
        budget=budget,
        years=years,
        side=side,
        sites=sites,
        strata=None if strata is None else named_numbers("--strata", strata.split(",")),
        visit_cost=visit_cost,
        site_cost=site_cost,
        visits=None if visits is None else listed_numbers("--visits", visits, float),
        one_off_shares=listed_numbers("--one-off", one_off, float) if one_off else ONE_OFF_SHARES,
        decline=decline,
        level=common.level,
        layouts=layouts,
        seed=common.seed,
    )
    write_picture(plot, "design", result)
    write_picture(heat_maps, "design_map", heat_maps and design_map(result))
    common.show(records.design_record(result), design_summaries.site_design_blocks(result))


def replicates(
    budget: Annotated[float, option("The number of counts that can be made.", "B")],
    model: Annotated[str | None, option("egss, gss (the default) or ouss.", "MODEL")] = None,
    param: Annotated[
        list[str] | None, option("A true value. May be repeated.", "NAME=VALUE")
    ] = None,
    pilot: Pilot = None,
    year_cost: Annotated[float, option("The further cost of each year, in counts.")] = 0.0,
    replicates: Annotated[str | None, option("Candidate counts a year.", "K[,K...]")] = None,
    target: Annotated[str, option("What to estimate best: mu, c, sigma2 or tau2.")] = "sigma2",
    method: Annotated[str, option("reml or ml.")] = "reml",
    plot: Plot = None,
    *,
    common: Common,
) -> None:
    """Spread an effort over years and replicates."""
    _check_one_source(params := named_numbers("--param", param), pilot)
    result = design_replicates(
        load(pilot) if pilot else params,
        model,
        budget=budget,
        year_cost=year_cost,
        replicates=listed_numbers("--replicates", replicates, int) if replicates else None,
        target=target,
        method=method,
        resamples=common.resamples,
        seed=common.seed,
    )
    write_picture(plot, "design", result)
    common.show(records.design_record(result), design_summaries.replicate_design_blocks(result))


def _by_stratum(name: str, text: str | None) -> dict[str, float]:
    typed = f"--{name.replace('_', '-')}"
    if text is None:
        return {}
    if "=" in text or "," in text:
        return {f"{name}[{each}]": x for each, x in named_numbers(typed, text.split(",")).items()}
    return {name: listed_numbers(typed, text, float)[0]}


def _check_one_source(params: dict[str, float], pilot: str | None) -> None:
    if params and pilot:
        raise DataError("Give the parameters or a --pilot fit, not both.")
