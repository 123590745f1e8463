"""Run nutpie's NUTS on a compiled density, and collect its draws.

A target (see `target`) decides what the density is and what a position means. A sampler only runs
chains on it: `Sampler` on a PyMC model, and `KernelSampler` on one of our own kernels.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats, Integers
from bayes_ss._cores import one_blas_thread, usable_cores
from bayes_ss._errors import EstimationError
from bayes_ss._interrupts import interruptible
from bayes_ss._progress import progress
from bayes_ss.graph.compat import LOW_RANK, compiler_lock, group, nutpie, quiet_compiler
from bayes_ss.graph.nuts.kernel_model import (
    DRAWS_MADE,
    Density,
    LogDensity,
    density_at,
    kernel_model,
)
from bayes_ss.graph.nuts.target import LATENT_SITES as LATENT_SITES
from bayes_ss.graph.nuts.target import MARGINAL as MARGINAL
from bayes_ss.graph.nuts.target import Run, Settings

if TYPE_CHECKING:
    import pymc as pm

_STATISTICS = ["diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept"]
# Left to block, nutpie answers Ctrl-C with the draws so far, padded with NaN. So we poll it.
_QUIETLY_IN_THE_BACKGROUND: dict[str, Any] = {"blocking": False, "progress_bar": False}
# Short beside the quickest run, so that polling adds no wait that anyone would feel.
_SECONDS_BETWEEN_POLLS = 0.005


class _Job(NamedTuple):
    """One call of `nutpie.sample`."""

    compiled: Any  # nutpie's model
    seed: int


class _BaseSampler(ABC):
    """Runs the chains in nutpie's threads, with progress shown and Ctrl-C heeded.

    A subclass supplies the compiled model, and reads the traces that come back.
    """

    def __init__(self, cores: int, options: Mapping[str, Any]) -> None:
        self._cores = cores
        self._options = options  # for `nutpie.sample`

    @abstractmethod
    def _as_run(self, traces: list[Any]) -> Run:
        """Join the chains of nutpie's traces, of which there is one for each job."""

    def _draws_made(self) -> int | None:
        """Return a running count of the draws, tuning included, or None if there is none."""
        return None

    def _sample(
        self,
        compiled: Any,
        settings: Settings,
        rng: np.random.Generator,
        starts: Sequence[Floats] | None,
    ) -> Run:
        """Run every chain, each from its own position if `starts` has them."""
        seeds = rng.integers(2**63, size=settings.chains).tolist()
        total_draws = None
        if self._draws_made() is not None:
            total_draws = settings.chains * (settings.tune + settings.draws)

        if starts is None:
            jobs = [_Job(compiled, seeds[0])]
        else:
            # nutpie does not tell its starting function which chain is asking, so each runs apart.
            jobs = [
                _Job(_starting_at(compiled, start), seed)
                for start, seed in zip(starts, seeds, strict=True)
            ]
            settings = settings._replace(chains=1)

        with one_blas_thread, interruptible():
            try:
                with progress("Sampling", total_draws) as advance:
                    traces = self._run_jobs(jobs, settings, advance)
            except RuntimeError as error:
                raise EstimationError(
                    f"The sampler could not run ({str(error).splitlines()[0]}). Check that the "
                    "priors allow the data."
                ) from error
        return self._as_run(traces)

    def _run_jobs(
        self, jobs: list[_Job], settings: Settings, advance: Callable[[int], None]
    ) -> list[Any]:
        """Return the trace of each job, running as many at once as there are cores."""
        options = {**settings._asdict(), **_QUIETLY_IN_THE_BACKGROUND, **self._options}
        waiting = deque(enumerate(jobs))
        running: dict[int, Any] = {}
        traces: dict[int, Any] = {}
        draws_shown = self._draws_made() or 0
        try:
            while waiting or running:
                while waiting and len(running) < self._cores:
                    number, job = waiting.popleft()
                    running[number] = nutpie.sample(
                        job.compiled, seed=job.seed, cores=self._cores, **options
                    )
                for number in list(running):
                    with suppress(TimeoutError):
                        traces[number] = running[number].wait(timeout=_SECONDS_BETWEEN_POLLS)
                        del running[number]
                draws_made = self._draws_made() or 0
                advance(draws_made - draws_shown)
                draws_shown = draws_made
        finally:
            for unfinished in running.values():
                with suppress(RuntimeError):  # its own failure must not hide the first
                    unfinished.cancel()
        return [traces[number] for number in range(len(jobs))]


class Sampler(_BaseSampler):
    """NUTS on a PyMC model, which is compiled once and may then be given new data.

    Parameters
    ----------
    keep : iterable of str
        The variables whose draws are returned.
    in_python : bool
        Whether the density calls back into Python. It then gains nothing from threads, and its
        steps are so dear that it pays to learn the correlations among the parameters.
    """

    def __init__(
        self, pymc_model: "pm.Model", keep: Iterable[str], in_python: bool = False
    ) -> None:
        options = {"save_warmup": False, "store_unconstrained": True}
        if in_python:
            super().__init__(cores=1, options=options | LOW_RANK)
        else:
            super().__init__(cores=usable_cores(), options=options)
        self._keep = list(keep)
        with progress("Compiling the model"), _compiling():
            self._compiled = nutpie.compile_pymc_model(
                pymc_model, backend="numba", var_names=self._keep
            )
        functions = self._compiled.logp_func, self._compiled.expand_func
        self._data_names = {data.name for function in functions for data in function.get_shared()}

    def run(
        self,
        settings: Settings,
        rng: np.random.Generator,
        data: Mapping[str, Any] | None = None,
        starts: Sequence[Floats] | None = None,
    ) -> Run:
        """Sample, with new values for the model's `pm.Data`. Any that it lacks are ignored."""
        used = {name: value for name, value in (data or {}).items() if name in self._data_names}
        compiled = self._compiled.with_data(**used) if used else self._compiled
        return self._sample(compiled, settings, rng, starts)

    def _as_run(self, traces: list[Any]) -> Run:
        posterior = _joined([group(trace, "posterior")[self._keep] for trace in traces])
        statistics = _joined([group(trace, "sample_stats") for trace in traces])
        return Run(posterior, statistics[_STATISTICS], statistics["unconstrained_draw"].to_numpy())


class KernelSampler(_BaseSampler):
    """NUTS on one of our own kernels, which needs no PyMC.

    Parameters
    ----------
    density, block
        The kernel, and all of its data in one array. See `kernels.compile.callbacks`.
    centre, reach : array of shape (coordinate,)
        A chain that is given no start begins uniformly within `reach` of `centre`.
    read : callable
        Turns positions, as (chain, draw, coordinate), into named draws.
    low_rank : bool
        Whether to learn the correlations among the coordinates, and not only their scales.
    """

    def __init__(
        self,
        density: Density,
        block: Integers,
        centre: Floats,
        read: Callable[[Floats], xr.Dataset],
        low_rank: bool = False,
        reach: Floats | float = 1.0,
    ) -> None:
        options = {"return_raw_trace": True}
        if low_rank:
            options |= LOW_RANK
        super().__init__(cores=usable_cores(), options=options)
        self._density = density
        self._block = block
        self._read = read

        def random_start(seed: int) -> Floats:
            return centre + reach * np.random.default_rng(seed).uniform(-1, 1, centre.size)

        with interruptible(), compiler_lock:
            self._compiled = kernel_model(density, block, centre.size, random_start)

    def run(
        self, settings: Settings, rng: np.random.Generator, starts: Sequence[Floats] | None = None
    ) -> Run:
        """Sample."""
        return self._sample(self._compiled, settings, rng, starts)

    def density(self, position: Floats) -> LogDensity:
        """Return the log-density and its gradient, as the sampler gets them."""
        return density_at(self._density, self._block, position)

    def _draws_made(self) -> int:
        return int(self._block[DRAWS_MADE])

    def _as_run(self, traces: list[Any]) -> Run:
        """Read the raw traces: for each chain, an Arrow table of draws and one of statistics."""
        import pyarrow

        draws: list[Any] = []
        statistics: list[Any] = []
        for trace in traces:
            draw_tables, statistic_tables = trace.get_arrow_trace()
            draws.extend(map(pyarrow.record_batch, draw_tables))
            statistics.extend(map(pyarrow.record_batch, statistic_tables))
        tuning = statistics[0]["tuning"].true_count  # the first rows of each table

        flat = np.array([chain["position"][tuning:].flatten().to_numpy() for chain in draws])
        positions = flat.reshape(len(draws), -1, self._compiled.n_dim)
        coords = {"chain": np.arange(positions.shape[0]), "draw": np.arange(positions.shape[1])}
        columns = {}
        for name in _STATISTICS:
            by_chain = [chain[name][tuning:].to_numpy(zero_copy_only=False) for chain in statistics]
            columns[name] = ("chain", "draw"), np.array(by_chain)
        posterior = self._read(positions).assign_coords(coords)
        return Run(posterior, xr.Dataset(columns, coords), positions)


@contextmanager
def _compiling() -> Iterator[None]:
    """Compile under our flags, in one thread at a time."""
    import pytensor

    # Fast math rounds freshly compiled code unlike cached code, so a seed would not repeat.
    exact_math = pytensor.config.change_flags(numba__fastmath=False)
    with interruptible(), compiler_lock, quiet_compiler(), exact_math:
        yield


def _joined(by_job: list[xr.Dataset]) -> xr.Dataset:
    """Join one job of many chains, or many jobs of one chain each."""
    if len(by_job) == 1:
        return by_job[0]
    return xr.concat(by_job, "chain").assign_coords(chain=np.arange(len(by_job)))


def _starting_at(compiled: Any, start: Floats) -> Any:
    """Return a copy of nutpie's model whose chains all begin at one position."""
    return dataclasses.replace(compiled, initial_point_func=lambda seed: start.copy())
