"""A Gompertz population whose equilibrium jumps at an unknown time.

X(t + 1) = c X(t) + (1 - c) equilibrium(t + 1) + N(0, sigma2)

NUTS needs a gradient, so the jump is spread over about one step. `when` is counted in steps from
the first survey. Check R-hat: chains that pick different times mean that the data do not choose.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, t = data.log_abundance, np.arange(data.steps[-1] + 1)
    with pm.Model(coords={"clone": range(clones), "time": data.times[0] + t}) as model:
        before = pm.Normal("before", y.mean(), 2)
        jump = pm.Normal("jump", 0, 2)
        when = pm.Uniform("when", 1, t[-1] - 1)
        c = pm.Uniform("c", -0.9, 0.9)  # near 1 there is no equilibrium to speak of
        sigma2 = pm.Exponential("sigma2", 1 / np.diff(y).var())
        # A prior that is flat at 0 would lead NUTS into a funnel, where it diverges.
        tau2 = pm.Gamma("tau2", 3, 6 / np.diff(y).var())

        # Each shock fades as c**lag, and the first has the stationary variance.
        fading = np.tri(t.size) * c ** np.abs(t[:, None] - t)
        sd = pt.sqrt(sigma2 / pt.where(t == 0, 1 - c**2, 1))
        shocks = sd * pm.Normal("shocks", dims=("clone", "time"))
        pull = (1 - c) * jump * pm.math.sigmoid(4 * (t - when))
        X = pm.Deterministic("X", before + (pull + shocks) @ fading.T, dims=("clone", "time"))

        pm.Normal("y", X[:, data.steps], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come, with no second jump."""
    x, c = draws["X"][:, -1], draws["c"]
    for t in times - data.times[0]:
        equilibrium = draws["before"] + draws["jump"] / (1 + np.exp(4 * (draws["when"] - t)))
        x = rng.normal(c * x + (1 - c) * equilibrium, np.sqrt(draws["sigma2"]))
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
