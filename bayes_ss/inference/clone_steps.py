"""Raising the number of clones in steps, each starting where the last ended."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_count
from bayes_ss._progress import progress
from bayes_ss.engines.engine import Engine
from bayes_ss.graph.nuts.sampler import Run, Settings
from bayes_ss.inference.convergence import has_converged, measure
from bayes_ss.inference.shrinkage import behaviour, normality
from bayes_ss.spec.parameters import variable_name

if TYPE_CHECKING:
    from bayes_ss.graph.nuts.pymc_targets import Start, Target

# Chains whose means differ by more than this many of their own deviations are in different places.
_APART = 3.0
# A variance this far below its first median has collapsed: an edge closes in only like 1 / K.
_COLLAPSE = 1e-3


class Step(NamedTuple):
    """The outcome at one number of clones."""

    clones: int
    run: Run  # the chains that the estimates rest on
    values: dict[str, Floats]  # their draws
    spread: dict[str, Floats]  # the draws that show how far the posterior has shrunk
    diagnostics: dict[str, Any]
    collapsed: int  # the chains that fell into a spike
    elsewhere: int  # and those that sat in another mode

    @property
    def note(self) -> str:
        """What became of the chains that were set aside."""
        fates = {"fell into the spike": self.collapsed, "sat elsewhere": self.elsewhere}
        return "; ".join(f"{count} {fate}" for fate, count in fates.items() if count)


def sequence_of(clones: int | Sequence[int] | None, usual_cap: int) -> tuple[list[int], bool]:
    """Return the numbers of clones, and whether to stop early once the estimates settle."""
    if clones is None or isinstance(clones, int | np.integer):
        cap = usual_cap if clones is None else int(clones)
        check_count("clones", cap, 2)
        return [*(4**i for i in range(cap.bit_length()) if 4**i < cap), cap], True
    sequence = list(clones) if np.iterable(clones) else [clones]
    for each in sequence:
        check_count("Each number of clones", each)
    if not sequence or any(later <= earlier for earlier, later in pairwise(sequence)):
        raise DataError(f"The numbers of clones must rise, such as 1, 4, 16, not {sequence}.")
    return [int(each) for each in sequence], False


class CloneSteps:
    """Runs the steps of one fit."""

    def __init__(
        self,
        engine: Engine,
        target: "Target",
        rng: np.random.Generator,
        finite_peak: dict[str, float] | None,
    ) -> None:
        self._engine, self._model, self._target, self._rng = engine, engine.model, target, rng
        self._peak = finite_peak  # given where the likelihood has a spike
        self._starts: list[Start] | None = None
        self.stopping, self._is_marginal = target.stopping, target.form == "marginal"
        self.steps: list[Step] = []
        self.all_collapsed: list[int] = []  # the numbers of clones at which every chain was lost

    def run(self, sequence: list[int], may_stop: bool, planned: list[Settings]) -> None:
        """Take the steps, and run the last again with finer settings while that may help."""
        with progress("Cloning", len(sequence)) as advance:
            for clones in sequence:
                self._take(clones, planned[0])
                advance(1)
                if may_stop and self.settled():
                    break
            for settings in planned[1:] if self._is_marginal else planned[1:2]:
                if not self.steps or self.all_collapsed[-1:] == [clones]:
                    break
                if (
                    has_converged(self.steps[-1].diagnostics)
                    or "levels_off" in self.behaviours().values()
                ):
                    break
                self._take(clones, settings)

    def behaviours(self) -> dict[str, str]:
        """Say what each quantity has done so far."""
        return {
            name: behaviour(
                {step.clones: step.spread[name] for step in self.steps}, quantity.domain
            )
            for name, quantity in self._model.quantities.items()
            if name in self._model.free
        }

    def settled(self) -> bool:
        """Tell whether more clones would change nothing."""
        if len(self.steps) < 3:
            return False
        before, last = self.steps[-2:]
        behaviours = self.behaviours()
        if set(behaviours.values()) != {"shrinks"} and last.clones < self.stopping.decisive:
            return False
        if "levels_off" in behaviours.values():
            return True
        inside = [name for name, each in behaviours.items() if each != "edge"]
        if not inside:
            return True
        now, then = (np.array([step.values[name] for name in inside]) for step in (last, before))
        se, earlier_se = now.std(axis=1) * last.clones**0.5, then.std(axis=1) * before.clones**0.5
        # Beside an edge the others carry more bias at the same K.
        tolerance = self.stopping.tolerance * (1 if len(inside) == len(behaviours) else 3)
        noise = 2 * then.std(axis=1) / max(before.diagnostics["ess_min"], 100) ** 0.5
        return bool(
            np.all(abs(now.mean(axis=1) - then.mean(axis=1)) < tolerance * se + noise)
            and np.all(abs(np.log(se / earlier_se)) < 0.15)
            and normality(now)[1] < 0.02
        )

    def _take(self, clones: int, settings: Settings) -> None:
        settings = settings._replace(maxdepth=self.stopping.maxdepth)
        if self._starts is None and self._peak is not None:
            self._starts = [self._target.start_near(self._peak)] * settings.chains
        run = self._target.run(settings, self._rng, clones, self._starts)
        by_chain = {
            name: draws.reshape(settings.chains, -1)
            for name, draws in self._engine.draws_of(run.posterior).items()
        }
        intact = self._intact(by_chain, clones)
        if not intact:
            self.all_collapsed.append(clones)
            return
        kept = self._together(run, by_chain, intact, clones)
        # On the marginal the highest mode is known. Otherwise, chains that part are a finding.
        step = Step(
            clones,
            run.of_chains(kept),
            {name: draws[kept].ravel() for name, draws in by_chain.items()},
            {
                name: x[kept if self._is_marginal else intact].ravel()
                for name, x in by_chain.items()
            },
            measure(run.of_chains(kept if self._is_marginal else intact)) | settings._asdict(),
            settings.chains - len(intact),
            len(intact) - len(kept),
        )
        self.steps = [*(each for each in self.steps if each.clones < clones), step]
        if self._is_marginal and clones > 1:
            self._starts = self._high_starts(step.run, settings.chains)
        else:
            chains = np.resize(intact, settings.chains)
            self._starts = [self._target.start_at(run, chain, -1) for chain in chains]
        if self._peak is not None and clones < self.stopping.decisive:
            self._starts = None  # a draw may be beyond the valley, which deepens only with K

    def _intact(self, by_chain: dict[str, Floats], clones: int) -> list[int]:
        """Return the chains in which no variance has collapsed."""
        floors = {}
        if self._peak is not None:
            errors = (name for name in self._peak if variable_name(name) == "tau2")
            floors = {name: _COLLAPSE * self._peak[name] for name in errors}
        elif self.steps and self._engine.marginal is None:
            first = self.steps[0]
            floors = {
                name: _COLLAPSE * np.median(first.values[name]) * first.clones / clones
                for name in self._model.free
                if self._model.quantities[name].domain.low == 0
            }
        chains = range(len(next(iter(by_chain.values()))))
        return [
            chain
            for chain in chains
            if clones == 1
            or all(
                np.quantile(by_chain[name][chain], 0.05) > floor for name, floor in floors.items()
            )
        ]

    def _together(
        self, run: Run, by_chain: dict[str, Floats], intact: list[int], clones: int
    ) -> list[int]:
        """Return the chains that share a mode with the best, or else with the most others."""
        draws = np.array([by_chain[name] for name in self._model.free])
        means, deviations = draws.mean(axis=2), draws.std(axis=2)

        def neighbours(chain: int) -> list[int]:
            reach = _APART * np.minimum(deviations, deviations[:, [chain]])
            near = np.all(abs(means - means[:, [chain]]) <= reach, axis=0)
            return [other for other in intact if near[other]]

        if self._is_marginal:
            heights = run.statistics["logp"].to_numpy().mean(axis=1)
            return neighbours(max(intact, key=lambda chain: heights[chain]))
        return max(map(neighbours, intact), key=len)

    def _high_starts(self, run: Run, count: int) -> "list[Start]":
        """Start from the draws of highest likelihood, which is where more clones move the mass."""
        heights = self._engine.likelihood.logliks(self._engine.draws_of(run.posterior))
        best = self._rng.choice(np.argsort(-heights)[: max(heights.size // 50, 1)], count)
        places = (divmod(int(each), run.positions.shape[1]) for each in best)
        return [self._target.start_at(run, *place) for place in places]
