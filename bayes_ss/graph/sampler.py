"""Compile a PyMC model once, then sample it with nutpie for any data."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr

from bayes_ss._cores import one_blas_thread, usable_cores
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.graph.compat import LOW_RANK, group, quiet_compiler
from bayes_ss.kernels.jit import Floats

_STATISTICS = ["diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept"]


class Settings(NamedTuple):
    """The size of one run of NUTS."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    maxdepth: int = 10


class Run(NamedTuple):
    """The output of one run of NUTS."""

    posterior: xr.Dataset
    statistics: xr.Dataset
    positions: Floats  # (chain, draw, coordinate), in the sampler's own coordinates

    def of_chains(self, chains: Sequence[int]) -> "Run":
        """Return some of the chains."""
        posterior, statistics = (each.isel(chain=list(chains)) for each in self[:2])
        return Run(posterior, statistics, self.positions[list(chains)])


class Sampler:
    """A compiled PyMC model that keeps the draws of the named variables.

    A model whose density runs in Python gains nothing from threads, and has steps so dear that it
    pays to learn the correlations among its parameters.
    """

    def __init__(self, pymc_model: pm.Model, keep: Iterable[str], in_python: bool = False) -> None:
        self._keep, self._cores = list(keep), 1 if in_python else usable_cores()
        self._options = LOW_RANK if in_python else {}
        # Fast math rounds freshly compiled code unlike cached code, so a seed would not repeat.
        exact_math = pytensor.config.change_flags(numba__fastmath=False)
        with progress("Compiling the model"), quiet_compiler(), exact_math:
            self._compiled = nutpie.compile_pymc_model(
                pymc_model, backend="numba", var_names=self._keep
            )
        functions = self._compiled.logp_func, self._compiled.expand_func
        self._used = {shared.name for function in functions for shared in function.get_shared()}

    def run(
        self,
        settings: Settings,
        rng: np.random.Generator,
        data: Mapping[str, Any] | None = None,
        starts: Sequence[Floats] | None = None,
    ) -> Run:
        """Sample, with new values for the model's data and a position to start each chain at."""
        data = {name: value for name, value in (data or {}).items() if name in self._used}
        compiled = self._compiled.with_data(**data)
        seeds = rng.integers(2**63, size=settings.chains).tolist()

        # nutpie does not tell its starting function which chain is asking, so each runs apart.
        def one_chain(start: Floats, seed: int) -> Run:
            started = dataclasses.replace(compiled, initial_point_func=lambda _: start.copy())
            return self._sample(started, settings._replace(chains=1), seed)

        with progress("Sampling"), one_blas_thread:
            if starts is None:
                return self._sample(compiled, settings, seeds[0])
            with ThreadPoolExecutor(self._cores) as pool:
                posteriors, statistics, positions = zip(
                    *pool.map(one_chain, starts, seeds), strict=True
                )
        chains = {"chain": np.arange(len(starts))}
        joined = (
            xr.concat(each, "chain").assign_coords(chains) for each in (posteriors, statistics)
        )
        return Run(next(joined), next(joined), np.concatenate(positions))

    def _sample(self, compiled: Any, settings: Settings, seed: int) -> Run:
        options: dict[str, Any] = {
            "progress_bar": False,
            "save_warmup": False,
            "store_unconstrained": True,
        }
        options |= {"cores": self._cores, **self._options}
        try:
            trace = nutpie.sample(compiled, **settings._asdict(), seed=seed, **options)
        except RuntimeError as error:
            raise EstimationError(
                f"The sampler could not run ({str(error).splitlines()[0]}). Check that the priors "
                "allow the data."
            ) from error
        statistics = group(trace, "sample_stats")
        return Run(
            group(trace, "posterior")[self._keep],
            statistics[_STATISTICS],
            statistics["unconstrained_draw"].to_numpy(),
        )
