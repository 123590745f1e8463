"""A population that cycles about its equilibrium, declared by its matrices.

The state turns through a full circle in each `period`, and a disturbance shrinks to the share
`damping` in one unit of time.
"""

import numpy as np

import bayes_ss as ss


class Cycle(ss.LinearModel):
    """A damped stochastic cycle, at any times."""

    name, title = "cycle", "Damped stochastic cycle"
    process_parameters = (
        ss.LinearModel.level("mu", "long-run mean of log abundance"),
        ss.LinearModel.between("period", "length of a cycle", 3, 20),
        ss.LinearModel.between("damping", "share of a disturbance left after one unit", 0.05, 0.99),
        ss.LinearModel.variance("spread", "long-run variance of log abundance"),
    )

    def start(self, values, xp):
        """Start anywhere in the cycle."""
        return [values["mu"], 0], [[values["spread"], 0], [0, values["spread"]]]

    def transition(self, values, time, gap, xp):
        """Turn about the equilibrium, and shrink toward it."""
        kept, angle = values["damping"] ** gap, 2 * np.pi * gap / values["period"]
        cos, sin, noise = (
            kept * xp.cos(angle),
            kept * xp.sin(angle),
            values["spread"] * (1 - kept**2),
        )
        shift = [values["mu"] * (1 - cos), values["mu"] * sin]
        return [[cos, sin], [-sin, cos]], shift, [[noise, 0], [0, noise]]
