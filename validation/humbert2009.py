"""Bias and coverage of egoe, egpn and egss in the settings of Appendix 2 of Humbert et al. 2009."""

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.analysis.trend.trends import drifts_of
from bayes_ss.output.plot._style import BLUE, GREEN, GREY, ORANGE, RED, panels
from validation.study import on_all_cores

# The years, mu, sigma2 and tau2. The appendix gives no length for the first two.
SETTINGS = {
    "process noise only": (30, -0.02, 0.01, 0),
    "observation error only": (30, -0.02, 0, 0.01),
    "ten years": (10, -0.02, 0.01, 0.01),
    **{
        f"ratio {ratio:g}": (30, 0, 0.12 * ratio / (1 + ratio), 0.12 / (1 + ratio))
        for ratio in (0.01, 0.1, 1, 10, 100)
    },
    "large trend": (30, 0.2, 0.01, 0.01),
}
METHODS = {"egoe": ORANGE, "egpn": GREEN, "humbert": RED, "egss": BLUE}


def setting(job):
    seed, (years, mu, sigma2, tau2), size = job
    truth, rng = {"x0": 5, "mu": mu, "sigma2": sigma2, "tau2": tau2}, np.random.default_rng(seed)
    series = (ss.simulate("egss", truth, range(years), rng) for _ in range(size))
    drifts = (drifts_of(ss.fit(data, "egss"), 0.5)[1] for data in series)  # as `trend` compares
    columns = ["estimate", "lower", "upper"]
    errors = pd.concat(pd.DataFrame.from_dict(x, "index", columns=columns) for x in drifts) - mu
    by_method = errors.assign(covers=errors["lower"] * errors["upper"] < 0).groupby(level=0)
    bias, noise = by_method["estimate"].mean(), by_method["estimate"].sem()
    return pd.DataFrame({"bias": bias, "noise": noise, "covers": by_method["covers"].mean()})


def bias_and_coverage(study):
    size = study.size(2000, 100)
    found = on_all_cores(setting, [(*job, size) for job in enumerate(SETTINGS.values())])
    table = pd.concat(found, keys=SETTINGS).unstack().loc[list(SETTINGS)]
    bias, noise, covers = (table[name][list(METHODS)] for name in ("bias", "noise", "covers"))
    study.show(f"Bias of the trend, in {size} series each", bias, 5)
    study.show("Coverage of the 50% interval", covers)

    chance, miss = 3.5 * 0.5 / size**0.5, (covers - 0.5).abs()
    exact = miss["egpn"]["process noise only"], miss["egoe"]["observation error only"]
    study.check("every estimator is unbiased", (bias.abs() < 3.5 * noise).all(axis=None))
    study.check("egpn and egoe cover 50% where they are true", max(exact) < chance)
    study.check("egoe covers under 25% with process noise", covers["egoe"].iloc[0] < 0.25)
    study.check("egpn covers over 85% with observation error", covers["egpn"].iloc[1] > 0.85)
    study.check(
        "Humbert's interval is never as far off as those two are",
        miss["humbert"].max() < miss[["egoe", "egpn"]].max().min(),
    )
    study.check("ours never covers too seldom", covers["egss"].min() > 0.47 - chance)

    figure, (left, right) = panels(2, 2, (4.8, 4.4))
    for offset, (method, colour) in enumerate(METHODS.items()):
        height = np.arange(len(SETTINGS)) + 0.17 * (offset - 1.5)
        name = {"egss": "egss, calibrated", "humbert": "egss, Humbert's"}.get(method, method)
        left.errorbar(bias[method], height, xerr=2 * noise[method], fmt="o", ms=4, color=colour)
        right.plot(100 * covers[method], height, "o", ms=5, color=colour, label=name)
    for ax, middle, names in ((left, 0, SETTINGS), (right, 50, [""] * len(SETTINGS))):
        ax.axvline(middle, color=GREY, lw=1)
        ax.set_yticks(range(len(SETTINGS)), labels=names)
        ax.set_ylim(len(SETTINGS) - 0.5, -0.5)
    left.locator_params(axis="x", nbins=5)
    left.set_xlabel("Bias of mu, with two Monte Carlo errors")
    right.set_xlabel("Coverage of the 50% interval, %")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    study.figure("humbert2009", figure)


PARTS = (bias_and_coverage,)
