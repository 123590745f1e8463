"""PyMC and PyTensor. Nothing here is imported until a PyMC model is asked for."""

# Before PyMC, which would import ArviZ and let its notice through.
from bayes_ss.graph import compat  # noqa: F401
