"""Compile a PyMC model once, then sample it with nutpie for any data."""

import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr

from bayes_ss._cores import one_blas_thread, usable_cores
from bayes_ss._errors import EstimationError
from bayes_ss._interrupts import interruptible
from bayes_ss._progress import progress
from bayes_ss.graph.compat import LOW_RANK, compiler_lock, group, quiet_compiler
from bayes_ss.kernels.jit import Floats

_STATISTICS = ["diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept"]
_QUIETLY_IN_THE_BACKGROUND: dict[str, Any] = {
    "blocking": False,
    "progress_bar": False,
    "save_warmup": False,
    "store_unconstrained": True,
}
_SECONDS_BETWEEN_LOOKS = 0.005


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


@contextmanager
def compiling() -> Iterator[None]:
    """Compile under our flags, in one thread at a time."""
    # Fast math rounds freshly compiled code unlike cached code, so a seed would not repeat.
    exact_math = pytensor.config.change_flags(numba__fastmath=False)
    with interruptible(), compiler_lock, quiet_compiler(), exact_math:
        yield


class Sampler:
    """A compiled PyMC model that keeps the draws of the named variables.

    A model whose density runs in Python gains nothing from threads, and has steps so dear that it
    pays to learn the correlations among its parameters.
    """

    def __init__(self, pymc_model: pm.Model, keep: Iterable[str], in_python: bool = False) -> None:
        self._keep, self._cores = list(keep), 1 if in_python else usable_cores()
        self._options = LOW_RANK if in_python else {}
        with progress("Compiling the model"), compiling():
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
        if starts is None:
            return self._sample([(compiled, seeds[0])], settings)[0]
        # nutpie does not tell its starting function which chain is asking, so each runs apart.
        apart = [(_starting_at(compiled, at), seed) for at, seed in zip(starts, seeds, strict=True)]
        runs = self._sample(apart, settings._replace(chains=1))
        posteriors, statistics, positions = zip(*runs, strict=True)
        chains = {"chain": np.arange(len(starts))}
        joined = (
            xr.concat(each, "chain").assign_coords(chains) for each in (posteriors, statistics)
        )
        return Run(next(joined), next(joined), np.concatenate(positions))

    def _sample(self, jobs: list[tuple[Any, int]], settings: Settings) -> list[Run]:
        """Run each compiled model with its seed, as many at once as there are cores."""
        with progress("Sampling"), one_blas_thread, interruptible():
            try:
                traces = self._traces(jobs, settings)
            except RuntimeError as error:
                raise EstimationError(
                    f"The sampler could not run ({str(error).splitlines()[0]}). Check that the "
                    "priors allow the data."
                ) from error
        return [self._as_run(trace) for trace in traces]

    def _traces(self, jobs: list[tuple[Any, int]], settings: Settings) -> list[Any]:
        # Left to block, nutpie answers Ctrl-C with the draws so far, padded with NaN.
        options = settings._asdict() | _QUIETLY_IN_THE_BACKGROUND | self._options
        waiting, running, traces = deque(enumerate(jobs)), dict[int, Any](), {}
        try:
            while waiting or running:
                while waiting and len(running) < self._cores:
                    number, (compiled, seed) = waiting.popleft()
                    running[number] = nutpie.sample(
                        compiled, seed=seed, cores=self._cores, **options
                    )
                for number in list(running):
                    with suppress(TimeoutError):
                        traces[number] = running[number].wait(timeout=_SECONDS_BETWEEN_LOOKS)
                        del running[number]
        finally:
            for unfinished in running.values():
                with suppress(RuntimeError):  # its own failure must not hide the first
                    unfinished.cancel()
        return [traces[number] for number in range(len(jobs))]

    def _as_run(self, trace: Any) -> Run:
        statistics = group(trace, "sample_stats")
        return Run(
            group(trace, "posterior")[self._keep],
            statistics[_STATISTICS],
            statistics["unconstrained_draw"].to_numpy(),
        )


def _starting_at(compiled: Any, start: Floats) -> Any:
    return dataclasses.replace(compiled, initial_point_func=lambda _: start.copy())
