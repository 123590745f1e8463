"""A likelihood of several series, or their posterior under the default priors."""

import math
from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.joint.binding import JointBinding
from bayes_ss.engines.joint.coordinates import Coordinates
from bayes_ss.engines.joint.search import JointSearch
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.search import profile_scale
from bayes_ss.engines.search.delta_method import standard_errors
from bayes_ss.engines.search.optimiser import moved_to
from bayes_ss.engines.search.profile_scale import ProfileScale
from bayes_ss.engines.search.surface import (
    SAME_LOGLIK,
    Mode,
    Peak,
    ProfilePoint,
    Refits,
    Surface,
    by_method,
    no_finite_peak,
    profile_starts,
    refits_of,
)
from bayes_ss.engines.vector.means import NO_MEANS
from bayes_ss.engines.vector.regression import Regression
from bayes_ss.kernels.joint.objective import Problem, evaluate
from bayes_ss.kernels.vector.likelihood import Regressions
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.parameters import POSITIVE, REAL
from bayes_ss.spec.priors import Values

_STEP = 1e-5  # of the differences of the gradient, and of the quantities
_FLAT = 1e-4  # less information than this is the error of those differences


class JointSurface(Surface):
    """Its search is thorough but not exhaustive. The means have a closed form throughout.

    The kernel's `evaluate` gives the objective at a position, its gradient, and the least-squares
    solution for the means. The kind "map" is only ever maximised: it is not profiled or refitted.
    """

    def __init__(
        self, binding: JointBinding, coordinates: Coordinates, kind: str, regression: Regression
    ) -> None:
        self.kind = kind
        self._binding = binding
        self._coordinates = coordinates
        self._regression = regression
        problem = coordinates.problem(
            binding,
            regression.means,
            is_orthonormal=regression.is_orthonormal,
            under_priors=kind == "map",
        )
        self._search = JointSearch(coordinates, problem, coordinates.free)
        if kind == "reml" and binding.has_mirror:
            self._search.is_unwanted = self._runs_backward
        self._modes_of: list[Peak] | None = None  # the peaks that `_modes` were made from
        self._modes: list[Mode] = []
        # Each point of each profile so far, as its held values on their scales and its position.
        self._profiled: dict[tuple[str, ...], list[tuple[Floats, Floats]]] = {}

    @property
    def unbounded(self) -> bool:
        """Whether it is infinite where some error is 0."""
        if self.kind not in ("ml", "map"):
            return False
        return self._has_spike_at_start or (bool(self._peaks()) and self._search.met_spike)

    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima that were found, highest first."""
        peaks = self._peaks()
        if not peaks and self._search.met_spike and self.kind in ("ml", "map"):
            raise no_finite_peak(self._binding.model.name)
        if not peaks:
            raise EstimationError(
                "The likelihood has no finite peak: the model can pass exactly through some "
                "counts. Check for series that are copies of one another, or simplify it."
            )
        if self.kind == "ml" and self._binding.has_mirror and not peaks[0].converged:
            raise EstimationError(
                "The likelihood has no finite maximum for these data: with an estimated start it "
                "goes on rising along a ridge, as the interactions grow.",
                by_method("reml"),
            )
        if self._modes_of is not peaks:
            self._modes_of, self._modes = peaks, list(map(self._mode, peaks))
        return self._modes

    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method off the edges, and add the least-squares errors of the means."""
        coordinates, best = self._coordinates, self._peaks()[0].position
        inside = [k for k in coordinates.free if not coordinates.is_on_edge(best, k)]
        positions = np.array([best, *(moved_to(best, k, best[k] + _STEP) for k in inside)])
        points = [evaluate(self._search.problem, position, True) for position in positions]
        logliks, gradients, solutions = map(np.array, zip(*points, strict=True))
        rows = (gradients[0] - gradients[1:])[:, inside] / _STEP
        information = np.nan_to_num(rows + rows.T) / 2

        # The quantities at the maximum, after each step, and after each way that the means can err.
        solved = Regressions(logliks, solutions)
        errors_of_means = _STEP * solved.covariance_root[0].T
        positions = np.r_[positions, np.tile(best, (len(errors_of_means), 1))]
        coefficients = np.r_[solved.estimates, solved.estimates[0] + errors_of_means]
        values = self._quantities(positions, coefficients)
        of_quantities = {}
        for name in self._binding.model.quantities:
            column = values[name] + np.zeros(len(positions))
            with np.errstate(invalid="ignore"):  # an infinite quantity
                of_quantities[name] = (column[1:] - column[0]) / _STEP
        return standard_errors(information, of_quantities, flat_below=_FLAT)

    def can_hold(self, *names: str) -> bool:
        """Tell whether these are distinct free parameters, and no partial correlations.

        Nor can a level be held that differences remove, unless they remove every mean.
        """
        free = set(self._binding.model.free) - set(self._binding.structure.partials.values())
        means = self._regression.means
        if means.integrated < len(means.priors):
            free -= set(list(means.priors)[: means.integrated])
        return len(set(names)) == len(names) and set(names) <= free

    def profile(self, held: Values) -> ProfilePoint:
        """Ascend from the nearest point already profiled, and from each rival peak.

        Mirrors are not passed over here, so an interval reaches as far as the likelihood allows. A
        point that beats the maximum moves it, though the scales stay as they were first made.
        """
        coordinates, peaks = self._coordinates, self._peaks()
        moving = np.setdiff1d(coordinates.free, coordinates.indices_of(list(held)))
        search = JointSearch(coordinates, self._problem_holding(held), moving)

        profiled, here = self._profiled.setdefault(tuple(held), []), self._profile_coordinates(held)
        nearest = None
        if profiled:
            _, nearest = min(profiled, key=lambda point: abs(point[0] - here).sum())
        for start in profile_starts(peaks, nearest):
            search.ascend(search.off_edges(coordinates.with_values(start, held)))
        if not search.peaks:
            return ProfilePoint(-math.inf)

        best = search.peaks[0]
        profiled.append((here, best.position))
        if best.loglik > peaks[0].loglik + SAME_LOGLIK:
            self._search.ascend(self._search.off_edges(best.position))
        return ProfilePoint(best.loglik, best.converged)

    def scale(self, name: str) -> ProfileScale:
        """Centre a scale on the estimate."""
        domain = self._binding.model.quantities[name].domain
        estimate = self.finite_modes()[0].values[name]
        if domain == REAL:
            error = self._standard_errors[name]
            return profile_scale.about_estimate(estimate, error if error > 0 else 1.0)
        if domain == POSITIVE:
            usual = 0.1 / self._binding.priors[name].arguments["lam"]
            return profile_scale.about_size(domain, estimate or usual, usual)
        return profile_scale.about_share(domain)

    def refit(self, ys: Floats) -> Refits:
        """Search for each row of `ys`, from the data's own maximum and fewer other starts."""
        estimate = self._peaks()[0].position
        modes = []
        for y in ys:
            binding = self._binding.observing(y)
            surface = JointSurface(binding, self._coordinates, self.kind, self._regression)
            surface._search.ascend(surface._search.off_edges(estimate))
            peaks = surface._search.run(thorough=False)
            modes.append(surface._mode(peaks[0]) if peaks else None)
        return refits_of(modes, list(self._binding.model.quantities))

    @cached_property
    def _standard_errors(self) -> dict[str, float]:
        return self.standard_errors()

    @cached_property
    def _has_spike_at_start(self) -> bool:
        """Tell whether some error can go to 0 with the start at the first counts.

        The log-likelihood would then gain ln(10) each time that its root shrinks tenfold.
        """
        binding, coordinates = self._binding, self._coordinates
        if binding.structure.start != "first":
            return False
        usual = coordinates.with_values(np.full(coordinates.fixed.size, 0.4), binding.constants)
        first_errors = coordinates.wiring.error_at[: binding.design.first_row[1]]
        for index in np.intersect1d(first_errors, coordinates.free):
            near = self._search.loglik(moved_to(usual, index, 1e-5))
            nearer = self._search.loglik(moved_to(usual, index, 1e-6))
            if nearer > near + 1:
                return True
        return False

    def _peaks(self) -> list[Peak]:
        search = self._search
        if not (search.peaks or search.met_spike):
            with progress("Searching for the maximum"):
                search.run()
                if not search.peaks and search.is_unwanted:  # a mirror image is all that there is
                    search.is_unwanted = None
                    search.run()
        return search.peaks

    def _runs_backward(self, position: Floats) -> bool:
        any_means = np.zeros(len(self._regression.means.basis))
        return self._binding.may_run_backward(self._quantities(position, any_means))

    def _problem_holding(self, held: Values) -> Problem:
        """Return the problem with any held means last, and measured from their held values."""
        means = self._regression.means
        is_held = np.array([name in held for name in means.priors], bool)
        if not is_held.any():
            return self._search.problem
        centre = np.array([held.get(name, 0.0) for name in means.priors])
        order = np.argsort(is_held, kind="stable")
        moved = means._replace(centre=centre, basis=means.basis[order])
        return self._coordinates.problem(
            self._binding,
            moved,
            held=int(is_held.sum()),
            is_orthonormal=self._regression.is_orthonormal,
        )

    def _quantities(self, positions: Floats, coefficients: Floats) -> Draws:
        values = self._coordinates.values(positions)
        values |= self._regression.means.named({}, coefficients)
        return with_derived(self._binding.model, values | self._binding.constants)

    def _mode(self, peak: Peak) -> Mode:
        coordinates = self._coordinates
        _, _, solution = evaluate(self._search.problem, peak.position, False)
        quantities = self._quantities(peak.position, solution[:-1, -1])
        values = {name: float(value) for name, value in quantities.items()}
        on_edges = [k for k in coordinates.free if coordinates.is_on_edge(peak.position, k)]
        return Mode(
            loglik=self._log_posterior(values) if self.kind == "map" else peak.loglik,
            values=values,
            converged=peak.converged,
            edges=tuple(coordinates.names[k] for k in on_edges),
        )

    def _log_posterior(self, values: Values) -> float:
        """Return it with the constants of the priors, which the kernel leaves out."""
        binding = self._binding
        # A correlation's prior is on its share of the way from -1 to 1.
        log_prior = sum(
            prior.log_density((values[name] + 1) / 2 if prior.on else values[name])
            for name, prior in binding.priors.items()
        )
        loglik = NO_MEANS.regress(binding.design.batch(values, binding.y)).loglik[0]
        return loglik + float(log_prior)
