"""Set published estimates beside ours."""

import math

import pandas as pd

import bayes_ss as ss
from validation.study import compiles, field_file


def compared(study, title, fit, published, tolerance):
    """Check each value to a relative tolerance."""
    roots = {name[:-1]: value**0.5 for name, value in fit.params.items() if name.endswith("2")}
    ours = fit.params | roots | {f"se of {name}": value for name, value in fit.se.items()}
    table = pd.DataFrame({"published": published, "ours": {n: ours[n] for n in published}})
    table["% apart"] = 100 * (table["ours"] / table["published"] - 1)
    study.show(title, table, 6)
    study.check(f"within {tolerance:.2%}", (table["% apart"].abs() <= 100 * tolerance).all())


def redstart(study):
    published = {"a": 0.3929, "c": 0.7934, "sigma": 0.3119, "tau": 0.4811}
    fit = ss.fit("example:redstart", "gss", "ml")
    compared(study, "Redstart, gss by ML (Dennis et al. 2006)", fit, published, 5e-4)


@compiles
def redstart_cloned(study):
    published = {"a": 0.3956, "c": 0.792, "sigma": 0.3132, "tau": 0.4802}
    fit = ss.fit("example:redstart", "gss", "clone", seed=1)
    compared(study, "Redstart, cloned (Lele et al. 2007)", fit, published, 0.02)
    early = ss.fit("example:redstart", "gss", "clone", clones=240, draws=4000, seed=1)
    print(f"differs: at their 240 clones, under our priors, a is still {early.params['a']:.3f}")


def grizzly(study):
    if path := field_file("grizzly.csv"):
        published, fit = {"mu": 0.02134, "sigma2": 0.01305}, ss.fit(path, "egpn")
        compared(study, "Grizzly, egpn (Morris and Doak 2002)", fit, published, 5e-4)


def paramecium(study):
    if path := field_file("paramecium.csv"):
        options = {"fixed": {"x0": math.log(2)}, "observation": "poisson"}
        fit = ss.fit(path, "ricker", **options)
        published = {"a": 0.735, "se of a": 0.053, "b": -0.0013, "sigma": 0.136}
        compared(study, "Paramecium, Ricker (Lele et al. 2007)", fit, published, 0.03)
        fit = ss.fit(path, "beverton-holt", **options)
        published = {"lambda": 2.173, "beta": 0.00213, "sigma": 0.1187}
        compared(study, "Paramecium, Beverton-Holt (Ponciano et al. 2009)", fit, published, 0.005)


PARTS = (redstart, redstart_cloned, grizzly, paramecium)
