"""Hypothesis strategies for a model, values of its parameters, and a series."""

import numpy as np
from hypothesis import strategies as st

import bayes_ss as ss

RANGES = {
    "x0": (-2, 6),
    "mu": (-0.5, 0.5),
    "a": (-1, 2),
    "c": (-0.95, 0.95),
    "theta": (0.02, 3),
    "sigma2": (0.01, 2),
    "beta2": (0.01, 2),
    "tau2": (0.01, 2),
    "omega2": (0.01, 2),
}
MODELS = [
    ss.EGOE(),
    ss.EGPN(),
    ss.EGSS(),
    ss.EGSS(fixed={"x0": 1.0}),
    ss.EGSS(fixed={"mu": 0.0}),
    *(
        model
        for kind in (ss.GSS, ss.OUSS)
        for model in (
            kind(),
            kind(stationary=False),
            kind(fixed={"x0": 1.0}),
            kind(fixed={"tau2": 0}),
        )
    ),
    ss.GSS(fixed={"a": 0.5}),
    ss.OUSS(stationary=False, fixed={"mu": 2.0}),
    ss.OUSS(fixed={"beta2": 0.0}),
]


@st.composite
def cases(draw, models=tuple(MODELS)):
    model = draw(st.sampled_from(models))
    params = {name: draw(st.floats(*RANGES[name])) for name in model.free}
    gap = st.integers(1, 4) if model.name == "gss" else st.floats(0.05, 4) | st.integers(1, 3)
    times = 1990 + np.cumsum(draw(st.lists(gap, min_size=7, max_size=24)))
    most = 3 if "tau2" in model.free else 1
    time = np.repeat(times, [draw(st.integers(1, most)) for _ in times])
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    return model, params, ss.Observations(rng.permutation(time), rng.lognormal(1, 1, time.size))
