"""Figures 2 to 5 of Dennis, Ponciano and Taper (2010), on replicated sampling.

The paper prints the data of its Figure 2 only. Figures 3 and 5 each show one simulated set, so
their claims are checked on many, and the set that is drawn is the first.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.analysis.uncertainty.profiles import Profiler, cutoff
from bayes_ss.output.plot._style import BLUE, GREY, ORANGE, panels
from validation.study import on_all_cores

TRUTH = {"a": 0.4, "c": 0.8, "sigma2": 0.1, "tau2": 0.2}
GRIDS = {
    "a": np.linspace(-0.1, 2.5, 105),
    "c": np.linspace(-0.3, 0.995, 105),
    "sigma2": np.linspace(0, 0.7, 141),
    "tau2": np.linspace(0, 0.6, 121),
}


def draw_profiles(study, name, title, fits):
    """Each fit comes with the number of replicates that were pooled, which divides its tau2."""
    figure, each_ax = panels(4, 4, (2.6, 2.9))
    for ax, (parameter, values) in zip(each_ax, GRIDS.items(), strict=True):
        for (label, (fit, pooled)), style in zip(fits.items(), ("-", "--"), strict=False):
            held = values / pooled if parameter == "tau2" else values
            drop = ss.profile(fit, parameter, values=held)["drop"]
            ax.plot(values, -drop, style, color=BLUE if style == "-" else ORANGE, label=label)
        ax.axvline(TRUTH[parameter], color=GREY, lw=0.8)
        ax.axhline(-cutoff(0.95), color=GREY, lw=0.8, ls=":")
        ax.set(xlabel=parameter, ylim=(-4, 0.2))
    each_ax[0].set_ylabel("Relative log-likelihood")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.suptitle(f"{title}. The vertical line is the truth", x=0.01, ha="left", fontsize=11)
    study.figure(name, figure)


def figure2(study):
    fit = ss.fit("example:replicated_example", "gss", "ml")
    limits = ss.intervals(fit).loc[list(TRUTH), ["estimate", "lower", "upper"]]
    study.show("ML for the paper's replicated data", limits.assign(truth=pd.Series(TRUTH)), 4)
    rises = [np.diff(ss.profile(fit, name)["loglik"]) > 0 for name in TRUTH]
    study.check("each profile has one peak", all(np.diff(each).sum() == 1 for each in rises))
    inside = pd.Series(TRUTH).between(limits["lower"], limits["upper"])
    study.check("each interval holds the truth", inside.all())
    draw_profiles(study, "dennis2010_2", "Profiles of gss", {"31 times, 2 samples": (fit, 1)})


def fitted_pair(seed, is_pooled):
    rng = np.random.default_rng(seed)
    twice = ss.simulate("gss", TRUTH, np.repeat(range(30 if is_pooled else 20), 2), rng)
    if is_pooled:
        means = np.exp(twice.log_abundance.reshape(-1, 2).mean(axis=1))
        name, once = "30 times, the 2 samples pooled", ss.Observations(twice.times, means)
    else:
        name, once = "40 times, 1 sample", ss.simulate("gss", TRUTH, range(40), rng)
    return {
        f"{twice.times.size} times, 2 samples": (ss.fit(twice, "gss", "ml"), 1),
        name: (ss.fit(once, "gss", "ml"), 1 + is_pooled),
    }


def shapes(job):
    rows = {}
    for name, (fit, pooled) in fitted_pair(*job).items():
        profiler = Profiler(fit)
        rows[name] = {each: np.ptp(profiler.interval(each, 0.95)) for each in TRUTH}
        rows[name]["tau2"] *= pooled
        rows[name]["several modes"] = float("multiple_modes" in fit.flags)
    return pd.DataFrame(rows).T


def contrast(study, is_pooled, name, title):
    size = study.size(500, 40)
    found = pd.concat(on_all_cores(shapes, [(seed, is_pooled) for seed in range(size)]))
    groups = found.groupby(level=0, sort=False)
    table = groups[list(TRUTH)].median().assign(modes=groups["several modes"].mean())
    study.show(f"Median width of the 95% interval and share with rival modes, {size} sets", table)
    draw_profiles(study, name, title, fitted_pair(0, is_pooled))
    return table.iloc[0], table.iloc[1]


def figure3(study):
    twice, once = contrast(study, False, "dennis2010_3", "The same effort, spent in two ways")
    study.check("replicates narrow tau2", twice["tau2"] < 0.9 * once["tau2"])
    study.check("they make rival modes rarer", twice["modes"] < once["modes"])


def figure5(study):
    apart, pooled = contrast(study, True, "dennis2010_5", "The same samples, apart and pooled")
    ratio = apart / pooled
    study.check(
        "replicates kept apart narrow both variances", ratio[["sigma2", "tau2"]].max() < 0.9
    )
    study.check("they matter less for a and c", ratio[["a", "c"]].min() > ratio["tau2"])


def figure4(study):
    size, medians = 2000, {}
    figure, each_ax = panels(2, 2, (5.0, 3.6))
    for ax, times in zip(each_ax, (31, 101), strict=True):
        data = ss.simulate("gss", TRUTH, np.repeat(range(times), 2), seed=1)
        for offset, method, colour in ((-0.2, "ml", ORANGE), (0.2, "reml", BLUE)):
            draws = refits(data, method, size) / pd.Series(TRUTH)
            medians[times, method] = draws.median()
            boxes = ax.boxplot(
                draws,
                positions=np.arange(4) + offset,
                widths=0.3,
                whis=(0, 100),
                patch_artist=True,
                medianprops={"color": "black"},
                label=method.upper(),
            )
            for box in boxes["boxes"]:
                box.set_facecolor(colour)
        ax.axhline(1, color=GREY, lw=0.8)
        ax.set_xticks(range(4), labels=TRUTH)
        ax.set(ylim=(-0.5, 5), ylabel="Estimate over the truth")
        ax.set_title(
            f"{times} times, 2 samples; the longest whiskers are cut", loc="left", fontsize=10
        )
    ax.legend(frameon=False)
    study.figure("dennis2010_4", figure)
    table = pd.DataFrame(medians).T
    study.show(f"Median estimate over the truth, of {size} series", table)
    ml, reml = (table.xs(method, level=1) for method in ("ml", "reml"))
    study.check(
        "ML puts a too high and c too low", (ml["a"] > 1.05).all() and (ml["c"] < 0.99).all()
    )
    removed = (1 - (reml - 1) / (ml - 1))[["a", "c"]]
    study.check("REML removes over half of that bias", (removed > 0.5).all(axis=None))
    study.check("its medians are within 15%", ((reml - 1).abs() < 0.15).all(axis=None))


def refits(data, method, size):
    """Bootstrap from the truth in place of the estimates."""
    at_truth = ss.fit(data, "gss", fixed=TRUTH)
    fit = replace(ss.fit(data, "gss", method), params=at_truth.params, derived=at_truth.derived)
    return ss.bootstrap(fit, size, seed=1).draws[list(TRUTH)]


PARTS = (figure2, figure3, figure4, figure5)
