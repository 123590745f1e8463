"""NUTS by nutpie: on a PyMC model, compiled once for any data, or on a kernel of our own."""

import dataclasses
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
from bayes_ss.graph.compat import (
    LOW_RANK,
    compiler_lock,
    group,
    nutpie,
    quiet_compiler,
)
from bayes_ss.graph.nuts.kernel_model import density_at, kernel_model

if TYPE_CHECKING:
    import pymc as pm

_STATISTICS = ["diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept"]
_QUIETLY_IN_THE_BACKGROUND: dict[str, Any] = {"blocking": False, "progress_bar": False}
_SECONDS_BETWEEN_LOOKS = 0.005


class Settings(NamedTuple):
    """The size of one run of NUTS."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    maxdepth: int = 10


class Stopping(NamedTuple):
    """How far cloning goes. It goes less far where a step costs more."""

    cap: int
    decisive: int  # from here on, an edge or a ridge is taken to be real
    tolerance: float  # the change in an estimate, in standard errors, that counts as settled
    maxdepth: int


MARGINAL, LATENT = Stopping(16384, 1024, 0.01, 8), Stopping(256, 64, 0.1, 7)
SITES, LATENT_SITES = Stopping(1024, 256, 0.05, 6), Stopping(16, 16, 0.2, 7)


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
    import pytensor

    # Fast math rounds freshly compiled code unlike cached code, so a seed would not repeat.
    exact_math = pytensor.config.change_flags(numba__fastmath=False)
    with interruptible(), compiler_lock, quiet_compiler(), exact_math:
        yield


class Sampler:
    """A compiled PyMC model that keeps the draws of the named variables.

    A model whose density runs in Python gains nothing from threads, and has steps so dear that it
    pays to learn the correlations among its parameters.
    """

    def __init__(
        self, pymc_model: "pm.Model", keep: Iterable[str], in_python: bool = False
    ) -> None:
        self._keep, self._cores = list(keep), 1 if in_python else usable_cores()
        self._options = {"save_warmup": False, "store_unconstrained": True}
        self._options |= LOW_RANK if in_python else {}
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
        compiled = self._compiled.with_data(**data) if data else self._compiled
        seeds = rng.integers(2**63, size=settings.chains).tolist()
        if starts is None:
            return self._as_run(self._sample([(compiled, seeds[0])], settings))
        # nutpie does not tell its starting function which chain is asking, so each runs apart.
        apart = [(_starting_at(compiled, at), seed) for at, seed in zip(starts, seeds, strict=True)]
        return self._as_run(self._sample(apart, settings._replace(chains=1)))

    def _sample(self, jobs: list[tuple[Any, int]], settings: Settings) -> list[Any]:
        """Run each compiled model with its seed, as many at once as there are cores."""
        with one_blas_thread, interruptible():
            try:
                with progress("Sampling", self._to_count(len(jobs), settings)) as advance:
                    return self._traces(jobs, settings, advance)
            except RuntimeError as error:
                raise EstimationError(
                    f"The sampler could not run ({str(error).splitlines()[0]}). Check that the "
                    "priors allow the data."
                ) from error

    def _to_count(self, jobs: int, settings: Settings) -> int | None:
        """Return the number of draws in all, if they can be counted as they are made."""
        return None

    def _counted(self) -> int:
        return 0

    def _traces(
        self, jobs: list[tuple[Any, int]], settings: Settings, advance: Callable[[int], None]
    ) -> list[Any]:
        # Left to block, nutpie answers Ctrl-C with the draws so far, padded with NaN.
        options = settings._asdict() | _QUIETLY_IN_THE_BACKGROUND | self._options
        waiting, running, traces = deque(enumerate(jobs)), dict[int, Any](), {}
        counted = self._counted()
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
                before, counted = counted, self._counted()
                advance(counted - before)
        finally:
            for unfinished in running.values():
                with suppress(RuntimeError):  # its own failure must not hide the first
                    unfinished.cancel()
        return [traces[number] for number in range(len(jobs))]

    def _as_run(self, traces: list[Any]) -> Run:
        posterior = _joined([group(each, "posterior")[self._keep] for each in traces])
        statistics = _joined([group(each, "sample_stats") for each in traces])
        return Run(posterior, statistics[_STATISTICS], statistics["unconstrained_draw"].to_numpy())


class KernelSampler(Sampler):
    """A density from `kernels.callbacks`, with its block of data. `read` names the draws."""

    def __init__(
        self,
        density: Callable[..., int],
        block: Integers,
        centre: Floats,
        read: Callable[[Floats], xr.Dataset],
        low_rank: bool = False,
        reach: Floats | float = 1.0,
    ) -> None:
        def start(seed: int) -> Floats:
            return centre + reach * np.random.default_rng(seed).uniform(-1, 1, centre.size)

        with interruptible(), compiler_lock:
            self._compiled = kernel_model(density, block, centre.size, start)
        self._density = density
        self._options = {"return_raw_trace": True} | (LOW_RANK if low_rank else {})
        self._block, self._read, self._cores, self._used = block, read, usable_cores(), set()

    def density(self, position: Floats) -> tuple[float, Floats]:
        """Return the log-density and its gradient, as the sampler gets them."""
        return density_at(self._density, self._block, position)

    def _to_count(self, jobs: int, settings: Settings) -> int:
        return jobs * settings.chains * (settings.tune + settings.draws)

    def _counted(self) -> int:
        return int(self._block[0])

    def _as_run(self, traces: list[Any]) -> Run:
        import pyarrow

        chains = [pair for each in traces for pair in zip(*each.get_arrow_trace(), strict=True)]
        draws, statistics = ([pyarrow.record_batch(x[i]) for x in chains] for i in (0, 1))
        tuned = statistics[0]["tuning"].true_count
        flat = np.array([x["position"][tuned:].flatten().to_numpy() for x in draws])
        positions = flat.reshape(len(chains), -1, self._compiled.n_dim)
        coords = {"chain": np.arange(len(chains)), "draw": np.arange(positions.shape[1])}
        columns = {
            name: (tuple(coords), np.array([x[name][tuned:].to_numpy(False) for x in statistics]))
            for name in _STATISTICS
        }
        posterior = self._read(positions).assign_coords(coords)
        return Run(posterior, xr.Dataset(columns, coords), positions)


def _joined(runs: list[xr.Dataset]) -> xr.Dataset:
    if len(runs) == 1:
        return runs[0]
    return xr.concat(runs, "chain").assign_coords(chain=np.arange(len(runs)))


def _starting_at(compiled: Any, start: Floats) -> Any:
    return dataclasses.replace(compiled, initial_point_func=lambda _: start.copy())
