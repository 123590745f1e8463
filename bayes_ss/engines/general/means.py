"""Which parameters are means, for a REML that was not told."""

from collections.abc import Mapping

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.general.axes import Range
from bayes_ss.engines.general.likelihood import Prepared
from bayes_ss.spec.parameters import REAL, variable_name

_LINEAR = 1e-6  # a third difference under this share of the second is rounding


def linear_parameters(prepared: Prepared, ranges: Mapping[str, Range]) -> list[str]:
    """Return the unbounded variables in which, together with u, the log-density is quadratic.

    It is so along a random line if its third difference vanishes there.
    """
    integral, pilot, _ = prepared
    density, rng = integral.laplace.density, np.random.default_rng(0)
    mode = integral.mode(dict(zip(ranges, pilot.values_at(pilot.position), strict=True)))
    assert mode is not None
    along_latent = mode.factor.deviations(rng.standard_normal((density.size, 1))).T
    spreads = np.array([each.spread for each in ranges.values()])
    along_theta = spreads * np.linalg.norm(pilot.root, axis=1) * rng.uniform(1, 2, spreads.size)

    def is_quadratic(along: Floats) -> bool:
        values = [
            density.values(
                mode.latent + step * along_latent,
                mode.given._replace(theta=mode.given.theta + step * along),
            )[0]
            for step in range(4)
        ]
        return bool(abs(np.diff(values, 3)[0]) < _LINEAR * abs(np.diff(values, 2)[0]))

    variables = np.array([variable_name(name) for name in ranges])
    limited = {variable_name(name) for name, each in ranges.items() if each.domain != REAL}
    means: list[str] = []
    for variable in dict.fromkeys(variables.tolist()):
        together = np.isin(variables, [*means, variable])
        if variable not in limited and is_quadratic(along_theta * together):
            means.append(variable)
    return means
