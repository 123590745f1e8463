"""Plots. Each returns the Matplotlib Axes that it drew on, or a Figure if it has several."""

from bayes_ss.output.plot._diagnosis import diagnosis, side_by_side
from bayes_ss.output.plot._likelihood import density_test, profile
from bayes_ss.output.plot._sampling import cloning, pairs, ranks, trace
from bayes_ss.output.plot._series import residuals, states

__all__ = [
    "cloning",
    "density_test",
    "diagnosis",
    "pairs",
    "profile",
    "ranks",
    "residuals",
    "side_by_side",
    "states",
    "trace",
]
