"""Figure 1 of Dennis and Ponciano (2014): ouss by REML for four real series."""

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.output.plot._style import ORANGE, panels

NAMES = ["mu", "lower", "upper", "theta", "beta2", "tau2"]
CAPTION = {
    "bobcat_idaho": [6.79, 6.61, 6.97, 1.26, 0.272, 7.48e-4],
    "bobcat_maine": [5.78, 5.47, 6.08, 0.877, 0.735, 0.00475],
    "elk_grand_teton": [7.29, 7.14, 7.44, 0.868, 0.0990, 9.80e-9],
    "grasshopper_montana": [1.56, 1.31, 1.82, 0.722, 0.347, 2.27e-7],
}


def figure1(study):
    figure, each_ax = panels(4, 2, (5.2, 3.2))
    published, rows, shortfalls = pd.DataFrame(CAPTION, NAMES).T, {}, {}
    for ax, name in zip(each_ax, CAPTION, strict=True):
        fit = ss.fit(f"example:{name}", "ouss")
        result = ss.bootstrap(fit, seed=1)
        rows[name] = fit.params | result.intervals.loc["mu", ["lower", "upper"]].to_dict()
        theirs = published.loc[name, list(fit.params)].to_dict()
        if name == "bobcat_maine":  # the caption's tau2 has a zero too many
            theirs["tau2"] *= 10
        shortfalls[name] = fit.loglik - ss.loglik("ouss", fit.data, theirs, "reml")
        ss.plot.states(result, ax).get_legend().remove()
        others = ss.states(fit, "leave_one_out")
        ax.plot(
            others["time"], others["estimate"], "--", color=ORANGE, label="from the other counts"
        )
        ax.set_title(name, loc="left", fontsize=11)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    study.figure("dennis2014_1", figure)

    ours = pd.DataFrame(rows).T[NAMES]
    study.show(
        "Figure 1", pd.concat({"published": published, "ours": ours}).swaplevel().sort_index(), 5
    )
    study.show("How far the published values are below our maximum", pd.Series(shortfalls), 6)
    apart = (ours - published).abs()
    study.check("mu agrees to the printed digits", (apart["mu"] < 0.0051).all())
    study.check(
        "its bootstrap limits agree to 0.03", (apart[["lower", "upper"]] < 0.03).all(axis=None)
    )
    study.check(
        "theta and beta2 agree to 1%", (apart / published < 0.01)[["theta", "beta2"]].all(axis=None)
    )
    heights = np.array(list(shortfalls.values()))
    study.check(
        "they are never higher, and under 0.001 lower",
        heights.min() > -1e-7 and heights.max() < 1e-3,
    )


PARTS = (figure1,)
