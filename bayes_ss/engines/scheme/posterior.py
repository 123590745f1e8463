"""The variances of a scheme: the mode of their posterior on the log scale, and draws about it."""

import math
from functools import cached_property

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads, one_blas_thread
from bayes_ss._errors import DataError, EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.profile_scale import ProfileScale
from bayes_ss.engines.scheme.laplace import Approximation, Laplace
from bayes_ss.engines.surface import Height, Mode
from bayes_ss.spec.priors import Prior, Values

_MOST_STEPS, _SETTLED, _LONGEST_MOVE, _STEP = 80, 2e-3, 1.5, 0.02
# Nodes are as many as this much arithmetic allows. Much data need few, being nearly normal.
_WORK, _NODES = 4e7, (16, 256)
_WORK_OF_AN_ENTRY = 10  # of the sparse matrix of the covariates of detection
_NEAR_TOP = 0.2  # the squared distance to the peak, in standard errors
_DEGREES = 6


class SchemePosterior:
    """Its coordinates are the log of each variance and the logit of c. See `Surface`."""

    kind, unbounded = "map", False

    def __init__(self, laplace: Laplace, priors: dict[str, Prior]) -> None:
        self._laplace, self._names = laplace, list(priors)
        self._is_share = np.array([name == "c" for name in priors], bool)
        self._units = np.array([1 / x.arguments.get("lam", 1.0) for x in priors.values()])

    def values(self, place: Floats) -> dict[str, float]:
        """Return the parameters at a place."""
        own = np.where(self._is_share, scipy.special.expit(place), self._units * np.exp(place))
        return dict(zip(self._names, own.tolist(), strict=True)) | self._laplace.model.fixed

    def approximation(self, values: Values, tolerance: float = 1e-3) -> Approximation:
        """Return the Gaussian model of the states, starting from those at the peak."""
        return self._laplace.at(values, self._peak[3], tolerance)

    def finite_modes(self) -> list[Mode]:
        """Return the one mode that is found."""
        place, height, converged, _ = self._peak
        return [Mode(height, self.values(place), converged)]

    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method."""
        values = np.array([self.values(self._peak[0])[name] for name in self._names])
        slopes = values * np.where(self._is_share, 1 - values, 1)
        errors = np.linalg.norm(self._root, axis=1) * slopes
        return dict(zip(self._names, errors.tolist(), strict=True))

    def can_hold(self, *names: str) -> bool:
        """Say that it has no profiles."""
        return False

    def profile(self, held: Values) -> Height:
        """Refuse."""
        raise DataError("An index has no profile likelihood.")

    def scale(self, name: str) -> ProfileScale:
        """Refuse."""
        raise DataError("An index has no profile likelihood.")

    def refit(self, ys: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Refuse."""
        raise DataError("An index has no bootstrap. Its intervals average over the variances.")

    @one_blas_thread
    def draws(self, size: int, rng: np.random.Generator) -> tuple[Draws, bool]:
        """Weigh nodes about the mode, and repeat each by its weight. Also say if enough count."""
        layout, count = self._laplace.layout, len(self._names)
        cost = (
            np.sum(np.diff(layout.cells.firsts) ** 3.0)
            + (layout.times.size * len(layout.groups)) ** 3
        )
        if layout.detection is not None:
            cost += (
                layout.detection.is_pooled.size**3 + _WORK_OF_AN_ENTRY * layout.detection.matrix.nnz
            )
        nodes = 2 ** round(math.log2(np.clip(_WORK / cost, *_NODES))) if count else 1
        uniforms = scipy.stats.qmc.Sobol(max(count, 1), seed=rng).random(nodes)[:, :count]
        # Where there are nodes to spare, they go into the long lower tail of a small variance.
        law = scipy.stats.t(_DEGREES) if nodes > 2 * _NODES[0] else scipy.stats.norm()
        scores = law.ppf(uniforms)
        places, start = self._peak[0] + scores @ self._root.T, self._peak[3]
        logs = np.array(
            on_threads(
                "Weighing the variances", lambda x: self._height(x, start, 1e-2)[0], list(places)
            )
        )
        weights = scipy.special.softmax(logs - law.logpdf(scores).sum(axis=1))
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size)
        table = [self.values(place) for place in places]
        draws = {name: np.array([x[name] for x in table])[chosen] for name in table[0]}
        return draws, bool(1 / np.sum(weights**2) >= min(2.5, nodes)) and self._peak[2]

    def _height(
        self, place: Floats, start: Floats | None, tolerance: float
    ) -> tuple[float, Approximation | None]:
        try:
            with np.errstate(all="ignore"):  # the far tails end with no weight
                found = self._laplace.at(self.values(place), start, tolerance)
                prior = np.where(self._is_share, -2 * np.logaddexp(0, place), -np.exp(place))
                height = found.loglik + float(np.sum(place + prior))
        except (EstimationError, np.linalg.LinAlgError):
            return -math.inf, None
        return (height, found) if math.isfinite(height) else (-math.inf, None)

    def _gradient(self, place: Floats, found: Approximation) -> Floats:
        share, own = scipy.special.expit(place), found.gradient(self._names)
        return np.where(self._is_share, own * (1 - share) + 1 - 2 * share, own + 1 - np.exp(place))

    def _curvature(self, place: Floats, gradient: Floats, states: Floats) -> Floats:
        """Return a root of the inverse of minus the Hessian, taken as curved wherever it is not."""

        def row(moved: Floats) -> Floats:
            found = self._laplace.at(self.values(moved), states, 1e-4)
            return (gradient - self._gradient(moved, found)) / _STEP

        rows = on_threads("Measuring the curvature", row, list(place + _STEP * np.eye(place.size)))
        sizes, ways = np.linalg.eigh((np.reshape(rows, (place.size,) * 2) + np.transpose(rows)) / 2)
        return ways / np.sqrt(np.maximum(abs(sizes), 0.2))

    @cached_property
    @one_blas_thread
    def _root(self) -> Floats:
        place, _, _, states = self._peak
        found = self._laplace.at(self.values(place), states, 1e-4)
        return self._curvature(place, self._gradient(place, found), states)

    @cached_property
    @one_blas_thread
    def _peak(self) -> tuple[Floats, float, bool, Floats]:
        """Climb by BFGS. Return the place, its height, whether it converged, and the states."""
        place = np.where(self._is_share, 0.0, -2.5)
        height, found = self._height(place, None, 1e-4)
        if found is None:
            raise EstimationError(
                "The counts are too sparse for an index: the abundances do not settle."
            )
        gradient = self._gradient(place, found)
        root = self._curvature(place, gradient, found.position)
        inverse = root @ root.T
        with progress("Searching for the maximum"):
            for _ in range(_MOST_STEPS):
                step = inverse @ gradient
                if step @ gradient < _SETTLED:
                    return place, height, True, found.position
                step /= max(abs(step).max() / _LONGEST_MOVE, 1)
                for _ in range(10):
                    reached, other = self._height(place + step, found.position, 1e-4)
                    if other is not None and reached > height:
                        break
                    step /= 3
                else:  # the rounding of the states can stop the line search at the top
                    return (
                        place,
                        height,
                        bool(gradient @ inverse @ gradient < _NEAR_TOP),
                        found.position,
                    )
                if reached - height < _SETTLED and gradient @ inverse @ gradient < _NEAR_TOP:
                    return place + step, reached, True, other.position  # or it would only creep
                place, height, found = place + step, reached, other
                change, gradient = gradient, self._gradient(place, found)
                if (curved := step @ (change := change - gradient)) > 0:
                    turn = np.eye(place.size) - np.outer(step, change) / curved
                    inverse = turn @ inverse @ turn.T + np.outer(step, step) / curved
        return place, height, False, found.position
