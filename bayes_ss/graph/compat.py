"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1.

Importing this imports ArviZ and nutpie, but not PyMC.
"""

import inspect
import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import nutpie
import xarray as xr
from scipy.special import log_softmax

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError

ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1
PYTENSOR_3 = int(version("pytensor").split(".")[0]) >= 3

# The options of `nutpie.sample` under which it learns the correlations among the coordinates.
LOW_RANK: dict[str, Any]
if "adaptation" in inspect.signature(nutpie.sample).parameters:
    LOW_RANK = {"adaptation": "low_rank"}
else:
    LOW_RANK = {"low_rank_modified_mass_matrix": True}


# PyTensor

# PyTensor's flags belong to the whole process, and every compilation changes and restores some.
compiler_lock = threading.RLock()
UNCOMPILED = "FAST_COMPILE"  # the mode that runs a graph in Python, which is quicker for few calls


@contextmanager
def building_graphs() -> Iterator[None]:
    """Hold that lock, as a decorator. Merely building a graph changes flags too."""
    with compiler_lock:
        yield


@contextmanager
def quiet_compiler() -> Iterator[None]:
    """Hide notices about BLAS, the disk cache and object mode, on which a user cannot act."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        warnings.filterwarnings("ignore", "Numba will use object mode")
        warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous")
        yield


def interpreted(pymc_model: Any, outputs: list[Any]) -> Callable[[dict[str, Any]], list[Any]]:
    """Return some outputs as a function of a model's unconstrained values, without compiling."""
    with compiler_lock:
        return pymc_model.compile_fn(
            outputs, inputs=pymc_model.value_vars, mode=UNCOMPILED, on_unused_input="ignore"
        )


class OpGradient(ABC):
    """Serves one `gradient` method under the names that PyTensor 2 and 3 look for."""

    @abstractmethod
    def gradient(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Return a cost's derivative in each input, given its `upstream` ones in the outputs."""

    def pullback(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Answer PyTensor 3."""
        return self.gradient(inputs, outputs, upstream)

    def L_op(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Answer PyTensor 2."""
        return self.gradient(inputs, outputs, upstream)


# Containers of draws: InferenceData in ArviZ 0, and DataTree in ArviZ 1


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Collect groups of draws in the container that the installed ArviZ reads."""
    return xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)


def group(idata: Any, name: str) -> xr.Dataset:
    """Return one group of a container as a Dataset."""
    node = idata[name]
    return node.to_dataset() if isinstance(node, xr.DataTree) else node


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return every group of a container."""
    names = idata.children if ARVIZ_1 else idata.groups()
    return {name: group(idata, name) for name in names}


# Statistics of draws

_FEWEST_TO_SMOOTH = 25  # a fifth of the draws are the tail, which needs five


class Mixing(NamedTuple):
    """How well the chains of one variable have mixed."""

    rhat: float  # NaN for a single chain
    ess: float  # the bulk effective sample size


def rhat_and_ess(draws: Floats) -> Mixing:
    """Measure draws of the shape (chain, draw)."""
    with np.errstate(all="ignore"):  # a stuck chain has no variance
        rhat = float(az.rhat(draws)) if len(draws) > 1 else np.nan
        return Mixing(rhat, ess=float(az.ess(draws, method="bulk")))


class SmoothedWeights(NamedTuple):
    """Importance weights whose tail has been replaced by a fitted Pareto distribution."""

    log_weights: Floats  # normalised
    pareto_shape: float


def smoothed_weights(log_ratios: Floats) -> SmoothedWeights:
    """Smooth the weights. If the tail is too short or flat to fit, the shape is infinite."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the caller acts on the shape itself
        if ARVIZ_1:
            return _psislw_of_arviz_1(log_ratios)
        log_weights, shape = az.psislw(log_ratios.copy())
    return SmoothedWeights(log_weights, float(shape))


def _psislw_of_arviz_1(log_ratios: Floats) -> SmoothedWeights:
    """Return the raw weights, as ArviZ 0 does, where ArviZ 1 fails to fit the tail."""
    from arviz_stats.base import array_stats

    if log_ratios.size >= _FEWEST_TO_SMOOTH:
        try:
            log_weights, shape = array_stats.psislw(-log_ratios)  # it takes log-likelihoods
        except ValueError as error:
            if "tail" not in str(error):
                raise
        else:
            if np.isfinite(shape):
                return SmoothedWeights(log_weights, float(shape))
    return SmoothedWeights(log_softmax(log_ratios), np.inf)


# Plots

# Sizes in inches, at which the labels stay legible on a page.
_WIDTH = 9
_GRID_ROW_HEIGHT = 2.6  # where two variables share a row
_TRACE_ROW_HEIGHT = 1.7  # where each has its own
_PAIR_PANEL = 2.2
_PAIR_MARGIN = 2.0
# The dots of a panel together have the ink of so many solid ones, so that contours show through.
_SOLID_DOTS = 400
_LEAST_OPACITY, _MOST_OPACITY = 0.03, 0.5  # a lone dot stays visible, and never hides another


def plot_chains(kind: str, idata: Any, names: list[str]) -> Any:
    """Draw ArviZ's "trace" or "rank" plot, and return its Matplotlib figure."""
    plot = getattr(az, f"plot_{kind}")
    rows = math.ceil(len(names) / 2)
    grid_size = (_WIDTH, _GRID_ROW_HEIGHT * rows)
    if ARVIZ_1:
        if kind == "rank" and group(idata, "posterior").sizes["chain"] < 2:
            raise DataError(
                "A plot of ranks compares chains, and this fit has one. Fit again with at least "
                "two chains, or use plot.trace."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz_plots")
            collection = plot(
                idata,
                var_names=names,
                backend="matplotlib",
                col_wrap=2,
                figure_kwargs={"figsize": grid_size},
            )
        return collection.viz["figure"].item()
    with az.rc_context({"plot.max_subplots": None}):
        if kind == "rank":
            axes = plot(idata, var_names=names, grid=(rows, 2), figsize=grid_size)
        else:
            size = (_WIDTH, _TRACE_ROW_HEIGHT * len(names))
            axes = plot(idata, var_names=names, compact=False, figsize=size)
    return np.ravel(axes)[0].figure


def plot_pairs(
    idata: Any, names: list[str], colour: str, warning: str
) -> dict[tuple[str, str], Any]:
    """Draw ArviZ's pairs, with divergences in the `warning` colour. Return the axes by (x, y)."""
    panels = len(names) - 1  # along each side of the lower triangle
    side = _PAIR_MARGIN + _PAIR_PANEL * panels
    draws = group(idata, "posterior")[names[0]].size
    opacity = min(max(_SOLID_DOTS / draws, _LEAST_OPACITY), _MOST_OPACITY)
    dots = {"color": colour, "alpha": opacity}
    if ARVIZ_1:
        collection = az.plot_pair(
            idata,
            var_names=names,
            marginal=False,
            visuals={"scatter": dots | {"size": 3}, "divergence": {"color": warning}},
            backend="matplotlib",
            figure_kwargs={"figsize": (side, side)},
        )
        grid = collection.viz["plot"].to_numpy()
        if len(grid) == len(names):  # it has kept the empty row of the first variable
            grid = grid[1:]
    else:
        with az.rc_context({"plot.max_subplots": None}):
            grid = az.plot_pair(
                idata,
                var_names=names,
                divergences=True,
                figsize=(side, side),
                textsize=10,
                scatter_kwargs=dots | {"s": 4},
                divergences_kwargs={"color": warning, "markerfacecolor": warning},
            )
    grid = np.atleast_2d(grid)
    return {
        (names[column], names[row + 1]): grid[row, column]
        for row in range(panels)
        for column in range(row + 1)
    }
