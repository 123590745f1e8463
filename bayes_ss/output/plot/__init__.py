"""Plots. Each returns the Matplotlib Axes that it drew on, or a Figure if it has several."""

from bayes_ss.output.plot._design import design, design_map
from bayes_ss.output.plot._diagnosis import diagnosis, side_by_side
from bayes_ss.output.plot._index import index, scheme
from bayes_ss.output.plot._likelihood import density_test, profile
from bayes_ss.output.plot._outlook import forecast, risk
from bayes_ss.output.plot._sampling import cloning, pairs, ranks, trace
from bayes_ss.output.plot._series import residuals, states
from bayes_ss.output.plot._several import retrospective, series
from bayes_ss.output.plot._sites import site_trends
from bayes_ss.output.plot._trend import trend

__all__ = [
    "cloning",
    "density_test",
    "design",
    "design_map",
    "diagnosis",
    "forecast",
    "index",
    "pairs",
    "profile",
    "ranks",
    "residuals",
    "retrospective",
    "risk",
    "scheme",
    "series",
    "side_by_side",
    "site_trends",
    "states",
    "trace",
    "trend",
]
