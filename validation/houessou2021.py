"""The design experiment of Houessou (2021), and its Figures 3 to 6."""

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.output.plot._design import best_designs, heat_map
from bayes_ss.output.plot._style import panels

GAMMAS, RHOS = (0.8, 0.6, 0.4, 0.2), (0.0, 0.2, 0.4, 0.6, 0.8)
VARIANCES = {"sigma2": 1.0, "tau2": 0.1}
SURVEY = {"budget": 1500, "years": 30, "side": 10}
# The report's corners, as (gamma, rho), with its best visits without and with one-off plots.
CORNERS = pd.DataFrame(
    {"permanent": [30, 2, 10], "mixed": [15, 2, 2]},
    pd.MultiIndex.from_tuples([(0.8, 0.8), (0.2, 0.0), (0.2, 0.8)], names=["gamma", "rho"]),
)


def experiment(study):
    layouts, params = study.size(100, 2), VARIANCES | {"gamma": 0.5, "rho": 0}
    design = ss.design_sites(params, **SURVEY, layouts=layouts, seed=1)
    table = ss.design_map(design, (*GAMMAS, 0.0), RHOS)
    without_one_off = table.query("one_off_share == 0")
    mixed, permanent = best_designs(table), best_designs(without_one_off)
    gain = 1 - mixed["se"] / permanent["se"]
    maps = {
        "Fig. 3: standard error, permanent plots": (permanent["se"], "{:.4f}"),
        "Fig. 3: best visits, permanent plots": (permanent["visits"], "{:g}"),
        "Fig. 4: standard error, with one-off plots": (mixed["se"], "{:.4f}"),
        "Fig. 4: best visits, with one-off plots": (mixed["visits"], "{:g}"),
        "Fig. 5: best share of one-off plots": (mixed["one_off_share"], "{:.0%}"),
        "Fig. 6: gain from one-off plots": (gain, "{:.1%}"),
    }
    figure, each_ax = panels(len(maps), 2, (4.8, 3.1))
    for ax, (heading, (values, form)) in zip(each_ax, maps.items(), strict=True):
        study.show(f"{heading}, on {layouts} layouts", values.unstack("gamma"), 4)
        heat_map(ax, values, form, heading)
    study.figure("houessou2021", figure)

    for name, rows, best in (("permanent", without_one_off, permanent), ("mixed", table, mixed)):
        by_visits = rows.groupby(["gamma", "rho", "visits"])["se"].min()
        theirs = [by_visits[(*corner, visits)] for corner, visits in CORNERS[name].items()]
        ours = best.loc[CORNERS.index]
        excess = 100 * (theirs / ours["se"] - 1)
        columns = {"published": CORNERS[name], "ours": ours["visits"], "% more error": excess}
        study.show(f"The best visits, {name}", columns)
        study.check("the report's choice is within 1% of the best", excess.max() < 1)
        se = best["se"].drop(0.0)
        study.check("the error is highest where both correlations are", se.idxmax() == (0.2, 0.8))
        study.check("and lowest where both are low", se.idxmin() == (0.8, 0.0))
    study.check("one-off plots are useless at rho = 0", (gain.xs(0.0, level="rho") == 0).all())
    study.check("and help wherever rho > 0", (gain.drop(0.0).drop(0.0, level="rho") > 0).all())
    print(f"differs: their largest gain is {gain.max():.1%}, and in the report 3%")
    study.check("gamma = 0 has a limit", np.isfinite(mixed["se"][0.0]).all())


PARTS = (experiment,)
