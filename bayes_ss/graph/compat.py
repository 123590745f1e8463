"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax

from bayes_ss._caches import redirect_unwritable_caches
from bayes_ss._errors import DataError

redirect_unwritable_caches()
# ArviZ 0.23 announces version 1 on import, once a day.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)

import arviz as az  # noqa: E402
import nutpie  # noqa: E402

# PyTensor's flags belong to the whole process, and every compilation changes and restores some.
compiler_lock = threading.RLock()


@contextmanager
def quiet_compiler() -> Iterator[None]:
    """Hide notices about BLAS, the disk cache and object mode, on which a user cannot act."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        warnings.filterwarnings("ignore", "Numba will use object mode")
        warnings.filterwarnings("ignore", r".*np\.dot\(\) is faster on contiguous")
        yield


ARVIZ_1 = int(version("arviz").split(".")[0]) >= 1
_FEWEST_TO_SMOOTH = 25  # a fifth of the draws are the tail, which needs five
LOW_RANK: dict[str, Any] = (
    {"adaptation": "low_rank"}
    if "adaptation" in inspect.signature(nutpie.sample).parameters
    else {"low_rank_modified_mass_matrix": True}
)


def rhat_and_ess(draws: Any) -> tuple[float, float]:
    """Return ArviZ's R-hat and bulk effective size of (chain, draw). One chain has no R-hat."""
    with np.errstate(all="ignore"):  # a stuck chain has no variance
        rhat = float(az.rhat(draws)) if len(draws) > 1 else np.nan
        return rhat, float(az.ess(draws, method="bulk"))


class OpGradient:
    """Serves one `gradient` method under the names that PyTensor 2 and 3 look for."""

    def gradient(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Return the derivative of the cost in each input."""
        raise NotImplementedError

    def pullback(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Answer PyTensor 3."""
        return self.gradient(inputs, outputs, upstream)

    def L_op(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Answer PyTensor 2."""
        return self.gradient(inputs, outputs, upstream)


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Collect groups of draws in the container that the installed ArviZ reads."""
    return xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)


def group(idata: Any, name: str) -> xr.Dataset:
    """Return one group of a container as a Dataset."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return every group of a container."""
    return {name: group(idata, name) for name in (idata.children if ARVIZ_1 else idata.groups())}


def smoothed_weights(log_ratios: Any) -> tuple[Any, float]:
    """Return Pareto-smoothed, normalised log weights and the estimated Pareto shape.

    If the tail is too short or too flat to fit, the weights are raw and the shape is infinite.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the caller acts on the shape itself
        if ARVIZ_1:
            weights, shape = _psislw_of_arviz_1(log_ratios)
        else:
            weights, shape = az.psislw(log_ratios.copy())
    return weights, float(shape)


def _psislw_of_arviz_1(log_ratios: Any) -> tuple[Any, float]:
    from arviz_stats.base import array_stats

    if log_ratios.size >= _FEWEST_TO_SMOOTH:
        try:
            weights, shape = array_stats.psislw(-log_ratios)  # it takes log-likelihoods
        except ValueError as error:
            if "tail" not in str(error):
                raise
        else:
            if np.isfinite(shape):
                return weights, shape
    return log_softmax(log_ratios), np.inf


def interpreted(pymc_model: Any, outputs: list[Any]) -> Callable[[dict[str, Any]], list[Any]]:
    """Return a function of a point, without compiling: for a few calls, that is quicker."""
    with compiler_lock:
        return pymc_model.compile_fn(
            outputs, inputs=pymc_model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
        )


def plot_chains(kind: str, idata: Any, names: list[str]) -> Any:
    """Draw ArviZ's "trace" or "rank" plot, and return its Matplotlib figure."""
    plot, rows = getattr(az, f"plot_{kind}"), -(-len(names) // 2)
    if ARVIZ_1:
        if kind == "rank" and group(idata, "posterior").sizes["chain"] < 2:
            raise DataError(
                "A plot of ranks compares chains, and this fit has one. Fit again with at least "
                "two chains, or use plot.trace."
            )
        size = {"figsize": (9, 2.6 * rows)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=FutureWarning, module="arviz_plots")
            drawn = plot(
                idata, var_names=names, backend="matplotlib", col_wrap=2, figure_kwargs=size
            )
        return drawn.viz["figure"].item()
    options = {"compact": False, "figsize": (9, 1.7 * len(names))}
    if kind == "rank":
        options = {"grid": (rows, 2), "figsize": (9, 2.6 * rows)}
    with az.rc_context({"plot.max_subplots": None}):
        return np.ravel(plot(idata, var_names=names, **options))[0].figure


def plot_pairs(idata: Any, names: list[str], colour: str, warning: str) -> dict[Any, Any]:
    """Draw ArviZ's pairs with divergences. Return the axes by their (x, y) names."""
    size = (2.0 + 2.2 * (len(names) - 1),) * 2
    draws = group(idata, "posterior")[names[0]].size
    dots = {"color": colour, "alpha": min(max(400 / draws, 0.03), 0.5)}  # let the contours show
    if ARVIZ_1:
        visuals = {"scatter": dots | {"size": 3}, "divergence": {"color": warning}}
        drawn = az.plot_pair(
            idata,
            var_names=names,
            marginal=False,
            visuals=visuals,
            backend="matplotlib",
            figure_kwargs={"figsize": size},
        )
        grid = drawn.viz["plot"].to_numpy()
        if len(grid) == len(names):
            grid = grid[1:]
    else:
        with az.rc_context({"plot.max_subplots": None}):
            grid = az.plot_pair(
                idata,
                var_names=names,
                divergences=True,
                figsize=size,
                textsize=10,
                scatter_kwargs=dots | {"s": 4},
                divergences_kwargs={"color": warning, "markerfacecolor": warning},
            )
    grid = np.atleast_2d(grid)
    return {
        (names[j], names[i + 1]): grid[i, j] for i in range(len(names) - 1) for j in range(i + 1)
    }
