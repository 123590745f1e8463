"""Raising the number of clones in steps, each starting where the last ended.

With K clones the posterior is proportional to prior(theta) L(theta)^K. As K rises its mean tends to
the maximum likelihood estimate, and sqrt(K) times its deviation to the standard error.

Two things would spoil an average over the chains, so each step sets some chains aside. A chain may
fall into a **spike**, where a variance goes to 0 and the likelihood to infinity. Or it may sit in
another mode, which it cannot leave once K has deepened the valley between them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_count
from bayes_ss._progress import progress
from bayes_ss.engines.engine import Engine
from bayes_ss.graph.nuts.target import Run, Settings, Start, Target
from bayes_ss.inference.convergence import has_converged, measure
from bayes_ss.inference.shrinkage import behaviour, normality
from bayes_ss.spec.parameters import variable_name

_GROWTH = 4  # of the clones at each step. It halves the deviations, so the last draws stay near

# Setting chains aside.
_APART = 3.0  # chains whose means differ by more of their own deviations are in different modes
# A variance this far below its first median has collapsed: an edge closes in only like 1 / K.
_COLLAPSE = 1e-3
_LOW_QUANTILE = 0.05  # of a chain's draws, which is held to that, so that a stray draw is let pass

# Deciding that the estimates have settled.
_FEWEST_STEPS = 3  # `behaviour` looks two steps back
_TOLERANCE_BESIDE_AN_EDGE = 3  # times the usual: the other estimates then carry more bias
_MONTE_CARLO_ERRORS = 2  # a change of so many is put down to chance
_LEAST_ESS = 100  # caps that allowance, or a run that mixed badly would excuse any change
_MOST_LOG_CHANGE_IN_SE = 0.15  # far below the ln 2 of a step that shrank nothing
_MOST_ONE_MINUS_R2 = 0.02  # beyond it the draws are too far from normal to give standard errors

# The next chains start among the best one in so many draws: near the peak, yet not at one point.
_ONE_DRAW_IN = 50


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


class ClonePlan(NamedTuple):
    """The steps to take."""

    sequence: list[int]  # the numbers of clones
    may_stop: bool  # whether to stop early once the estimates settle


def plan_clones(clones: int | Sequence[int] | None, usual_cap: int) -> ClonePlan:
    """Plan the steps. A single number is a cap on 1, 4, 16, ..., and a sequence is run in full."""
    if clones is None or isinstance(clones, int | np.integer):
        cap = usual_cap if clones is None else int(clones)
        check_count("clones", cap, 2)
        sequence = [1]
        while sequence[-1] < cap:
            sequence.append(min(_GROWTH * sequence[-1], cap))
        return ClonePlan(sequence, may_stop=True)
    sequence = list(clones) if np.iterable(clones) else [clones]
    for number in sequence:
        check_count("Each number of clones", number)
    if not sequence or any(later <= earlier for earlier, later in pairwise(sequence)):
        raise DataError(f"The numbers of clones must rise, such as 1, 4, 16, not {sequence}.")
    return ClonePlan([int(number) for number in sequence], may_stop=False)


class CloneSteps:
    """Runs the steps of one fit.

    The chains start from any `peak`, which has the values at the highest ordinary maximum. If the
    likelihood is known to have a spike, they go back there at each of the early steps.
    """

    def __init__(
        self,
        engine: Engine,
        target: Target,
        rng: np.random.Generator,
        peak: dict[str, float] | None,
        has_spike: bool,
    ) -> None:
        self._engine = engine
        self._model = engine.model
        self._target = target
        self._rng = rng
        self._peak = peak
        self._has_spike = has_spike
        self._is_marginal = target.form == "marginal"
        self._starts: list[Start] | None = None  # of the next step's chains
        self.stopping = target.stopping
        self.steps: list[Step] = []
        self.all_collapsed: list[int] = []  # the numbers of clones at which every chain was lost

    def run(self, sequence: list[int], may_stop: bool, planned: list[Settings]) -> None:
        """Take the steps, and run the last again with finer settings while that may help."""
        usual, *finer = planned
        if not self._is_marginal:  # a latent run with many clones is too dear to repeat twice
            finer = finer[:1]
        with progress("Cloning", len(sequence)) as advance:
            for clones in sequence:
                self._take_step(clones, usual)
                advance(1)
                if may_stop and self.settled():
                    break
            for settings in finer:
                if not self._may_gain_from_rerun(clones):
                    break
                self._take_step(clones, settings)

    def behaviours(self) -> dict[str, str]:
        """Say what each free parameter has done so far. See `shrinkage.behaviour`."""
        behaviours = {}
        for name, quantity in self._model.quantities.items():
            if name in self._model.free:
                by_clones = {step.clones: step.spread[name] for step in self.steps}
                behaviours[name] = behaviour(by_clones, quantity.domain)
        return behaviours

    def settled(self) -> bool:
        """Tell whether more clones would change nothing."""
        if len(self.steps) < _FEWEST_STEPS:
            return False
        previous, last = self.steps[-2:]
        behaviours = self.behaviours()
        # With few clones, a broad peak can still pass for an edge or a ridge.
        if set(behaviours.values()) != {"shrinks"} and last.clones < self.stopping.decisive:
            return False
        if "levels_off" in behaviours.values():
            return True
        interior = [name for name in behaviours if behaviours[name] != "edge"]
        if not interior:
            return True
        tolerance = self.stopping.tolerance
        if "edge" in behaviours.values():
            tolerance *= _TOLERANCE_BESIDE_AN_EDGE
        return _steps_agree(previous, last, interior, tolerance)

    def _may_gain_from_rerun(self, clones: int) -> bool:
        """Tell whether the last step failed to converge, for a reason that finer steps may cure."""
        if not self.steps or clones in self.all_collapsed:
            return False
        if has_converged(self.steps[-1].diagnostics):
            return False
        return "levels_off" not in self.behaviours().values()

    def _take_step(self, clones: int, settings: Settings) -> None:
        """Sample, record the step in place of any with as many clones, and choose new starts."""
        settings = settings._replace(maxdepth=self.stopping.maxdepth)
        if self._starts is None and self._peak is not None:
            self._starts = [self._engine.start_near(self._target, self._peak)] * settings.chains
        run = self._target.run(settings, self._rng, clones, self._starts)
        by_chain = {
            name: draws.reshape(settings.chains, -1)
            for name, draws in self._engine.draws_of(run.posterior).items()
        }
        intact = self._intact_chains(by_chain, settings.chains, clones)
        if not intact:
            self.all_collapsed.append(clones)
            return
        kept = self._chains_of_one_mode(run, by_chain, intact)
        # On the marginal the highest mode is known. Otherwise, chains that part are a finding.
        judged = kept if self._is_marginal else intact
        step = Step(
            clones=clones,
            run=run.of_chains(kept),
            values={name: draws[kept].ravel() for name, draws in by_chain.items()},
            spread={name: draws[judged].ravel() for name, draws in by_chain.items()},
            diagnostics=measure(run.of_chains(judged)) | settings._asdict(),
            collapsed=settings.chains - len(intact),
            elsewhere=len(intact) - len(kept),
        )
        self.steps = [earlier for earlier in self.steps if earlier.clones < clones]
        self.steps.append(step)

        if self._is_marginal and clones > 1:
            self._starts = self._starts_of_high_likelihood(step.run, settings.chains)
        else:  # each intact chain goes on, and they take turns to replace the lost ones
            chains = np.resize(intact, settings.chains)
            self._starts = [self._target.start_at(run, chain, -1) for chain in chains]
        if self._has_spike and self._peak is not None and clones < self.stopping.decisive:
            self._starts = None  # a draw may be beyond the valley, which deepens only with K

    def _intact_chains(self, by_chain: dict[str, Floats], chains: int, clones: int) -> list[int]:
        """Return the chains in which no variance has collapsed."""
        if clones == 1:  # that is the plain posterior, which may well reach near 0
            return list(range(chains))
        is_intact = np.ones(chains, bool)
        for name, floor in self._floors(clones).items():
            is_intact &= np.quantile(by_chain[name], _LOW_QUANTILE, axis=1) > floor
        return np.flatnonzero(is_intact).tolist()

    def _floors(self, clones: int) -> dict[str, float]:
        """Return the value below which each variance that could collapse has done so."""
        if not self._engine.samples_states:
            peak = self._peak or {}
            return {name: _COLLAPSE * peak[name] for name in peak if variable_name(name) == "tau2"}
        if not self.steps:
            return {}
        # Names need not tell which parameter is an error, so any positive one may have a spike.
        first = self.steps[0]
        return {
            name: _COLLAPSE * float(np.median(first.values[name])) * first.clones / clones
            for name in self._model.free
            if self._model.quantities[name].domain.low == 0
        }

    def _chains_of_one_mode(
        self, run: Run, by_chain: dict[str, Floats], intact: list[int]
    ) -> list[int]:
        """Return the chains that share a mode with the highest, or else with the most others."""
        draws = np.array([by_chain[name] for name in self._model.free])  # (parameter, chain, draw)
        means = draws.mean(axis=2)
        deviations = draws.std(axis=2)

        def neighbours(chain: int) -> list[int]:
            reach = _APART * np.minimum(deviations, deviations[:, [chain]])
            is_near = np.all(abs(means - means[:, [chain]]) <= reach, axis=0)
            return [other for other in intact if is_near[other]]

        if self._is_marginal:
            mean_logp = run.statistics["logp"].to_numpy().mean(axis=1)
            return neighbours(max(intact, key=lambda chain: mean_logp[chain]))
        # A latent density includes the paths, so it does not rank the modes of the parameters.
        return max(map(neighbours, intact), key=len)

    def _starts_of_high_likelihood(self, run: Run, chains: int) -> list[Start]:
        """Start from the draws of highest likelihood, which is where more clones move the mass."""
        heights = self._engine.likelihood.logliks(self._engine.draws_of(run.posterior))
        highest = np.argsort(-heights)[: max(heights.size // _ONE_DRAW_IN, 1)]
        draws_per_chain = run.positions.shape[1]
        starts = []
        for index in self._rng.choice(highest, chains):
            chain, draw = divmod(int(index), draws_per_chain)
            starts.append(self._target.start_at(run, chain, draw))
        return starts


def _steps_agree(previous: Step, last: Step, names: list[str], tolerance: float) -> bool:
    """Tell whether some estimates and their errors have stopped moving, and their draws are normal.

    An estimate may move by `tolerance` standard errors, and by what chance explains.
    """
    draws = np.array([last.values[name] for name in names])
    previous_draws = np.array([previous.values[name] for name in names])
    previous_sd = previous_draws.std(axis=1)
    se = draws.std(axis=1) * last.clones**0.5
    previous_se = previous_sd * previous.clones**0.5
    monte_carlo_error = previous_sd / max(previous.diagnostics["ess_min"], _LEAST_ESS) ** 0.5
    change = abs(draws.mean(axis=1) - previous_draws.mean(axis=1))
    return bool(
        np.all(change < tolerance * se + _MONTE_CARLO_ERRORS * monte_carlo_error)
        and np.all(abs(np.log(se / previous_se)) < _MOST_LOG_CHANGE_IN_SE)
        and normality(draws).one_minus_r2 < _MOST_ONE_MINUS_R2
    )
