"""Laplace's method (Kristensen et al. 2016), and importance sampling from its normal law.

With f = ln p(y, u | theta), its mode m in the n latent variables u, and H = -f_uu there,

    ln L(theta)  ~  f(m) - ln det(H) / 2 + n ln(2 pi) / 2

That is exact where f is quadratic in u. Elsewhere the rest is the log of a mean over z ~ N(0, I):

    exp(f(m + inv(L') z) - f(m) + z' z / 2),    where H = L L'

Both f and H move with theta, and H moves with the mode too. With T = tr(inv(H) f_uu) / 2, in which
inv(H) is held, the exact gradient is

    f_theta + T_theta + f_theta,u inv(H) T_u
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.general.precision import Arrangement, Factor
from bayes_ss.engines.general.sparsity import find_sparsity

if TYPE_CHECKING:
    from bayes_ss.graph.laplace.density import Expansion, Given, JointDensity

# Newton's method goes by its decrement, g' inv(H) g, whose root is the distance to the mode in
# standard deviations. The determinant errs by about that distance. It has settled under the first
# of these, and under the second it has also settled if rounding keeps it from falling.
_SETTLED, _ROUNDING = 1e-17, 1e-6
_SURE_STEP = 1e-3  # under this decrement a whole step is taken without looking
_MOST_STEPS, _MOST_HALVINGS = 100, 40
# Where f is not concave, these shares of the diagonal are tried in turn, to make a step go uphill.
_DAMPINGS = 10.0 ** np.arange(-3, 9)

_SAME_WEIGHT = 1e-5  # log weights that all agree to this show that the approximation is exact
_PAIRS_TO_TELL = 8
# Pairs of opposite draws behind a likelihood that is reported. A large model gets fewer.
_MOST_PAIRS, _FEWEST_PAIRS, _NUMBERS_DRAWN = 5000, 500, 1_000_000
_JITTER = 0.1  # of the point at which the sparsity is found, so that nothing is 0 there by chance
_SAME_PRODUCT = 1e-6  # relative
_STEP, _SAME_DIFFERENCE = 1e-6, 1e-3  # of the check on the second derivatives


class LatentMode(NamedTuple):
    """The normal law that approximates u, given the data and theta."""

    given: "Given"
    latent: Floats  # its mean
    value: float  # f there
    factor: Factor  # of its precision

    @property
    def loglik(self) -> float:
        """Laplace's approximation."""
        constant = self.latent.size * math.log(2 * math.pi) / 2
        return self.value - self.factor.log_root_determinant + constant


class Sample(NamedTuple):
    """Draws from that law, in opposite pairs."""

    latents: Floats  # (draw, latent)
    log_weights: Floats  # (draw,): the mean of their exponentials is the likelihood over Laplace's

    @property
    def log_mean_weight(self) -> float:
        """What to add to Laplace's log-likelihood."""
        return float(scipy.special.logsumexp(self.log_weights) - math.log(self.log_weights.size))

    @property
    def effective_size(self) -> float:
        """As many equal weights would tell as much."""
        return float(1 / np.sum(scipy.special.softmax(self.log_weights) ** 2))

    def resampled(self, size: int, rng: np.random.Generator) -> Floats:
        """Choose some draws by their weights."""
        return rng.choice(self.latents, size, p=scipy.special.softmax(self.log_weights))


class Corrected(NamedTuple):
    """A log-likelihood with its Monte Carlo standard error, which is 0 if it is exact."""

    loglik: float
    error: float


class Laplace:
    """The method for one density. It holds the sparsity of H, and nothing of any data or theta."""

    def __init__(self, density: "JointDensity") -> None:
        self.density = density
        rng = np.random.default_rng(0)
        latent = density.split.latent.start + _JITTER * rng.standard_normal(density.size)
        theta = density.start.theta
        # A share of itself keeps a positive value so. Bounds are not checked in a derivative.
        moved = np.where(theta == 0, _JITTER, theta) * rng.uniform(1 - _JITTER, 1, theta.size)
        given = density.start._replace(theta=moved)

        def multiply(directions: Floats) -> Floats:
            products = density.expansion(latent, given, directions).products
            if np.isfinite(products).all():
                return products
            return density.expansion(density.split.latent.start, density.start, directions).products

        _check_second_derivatives(density, latent, given, rng)
        self.sparsity = find_sparsity(multiply, density.size, rng)
        self._arrangement = Arrangement(self.sparsity)
        self._directions = self.sparsity.directions
        # Where each entry of H lies among the products.
        self._places = self.sparsity.colours[self.sparsity.columns], self.sparsity.rows
        self._is_diagonal = self.sparsity.rows == self.sparsity.columns

    def mode(self, given: "Given", near: Floats | None = None) -> LatentMode | None:
        """Find the mode from a nearby one, or else from the start. None if there is none."""
        with np.errstate(all="ignore"):
            found = None if near is None else self._newton(given, near)
            return found or self._newton(given, self.density.split.latent.start)

    def gradient(self, mode: LatentMode) -> Floats:
        """Return the exact gradient in theta of Laplace's approximation."""
        # An entry off the diagonal stands for two, which cancels the half in T.
        left = np.zeros(self._directions.shape)
        left[self._places] = mode.factor.inverse_entries() * np.where(self._is_diagonal, 0.5, 1)
        of_trace = self.density.of_curvature(mode.latent, mode.given, left, self._directions)
        through_mode = mode.factor.solve(of_trace.by_latent)
        return of_trace.by_theta + self.density.by_theta(mode.latent, mode.given, through_mode)

    def sample(self, mode: LatentMode, normals: Floats) -> Sample:
        """Weigh the pair of draws that each column of some (latent, pair) normals gives."""
        deviations = mode.factor.deviations(normals).T
        latents = np.concatenate([mode.latent + deviations, mode.latent - deviations])
        log_proposal = np.tile(-0.5 * np.sum(normals**2, axis=0), 2)
        log_weights = self.density.values(latents, mode.given) - mode.value - log_proposal
        return Sample(latents, np.where(np.isnan(log_weights), -np.inf, log_weights))

    def corrected(self, mode: LatentMode) -> Corrected:
        """Correct the approximation. The normals are always the same, so it is smooth in theta."""
        size = self.density.size
        few = self.sample(mode, _fixed_normals(size, _PAIRS_TO_TELL))
        if np.abs(few.log_weights).max() < _SAME_WEIGHT:
            return Corrected(mode.loglik, error=0.0)
        pairs = int(np.clip(_NUMBERS_DRAWN // size, _FEWEST_PAIRS, _MOST_PAIRS))
        sample = self.sample(mode, _fixed_normals(size, pairs))
        by_pair = scipy.special.softmax(sample.log_weights).reshape(2, pairs).sum(axis=0)
        error = float(by_pair.std(ddof=1) * math.sqrt(pairs))
        return Corrected(mode.loglik + sample.log_mean_weight, error)

    def check_sparsity(self, mode: LatentMode) -> None:
        """Refuse a Hessian that has entries here which it lacked where its sparsity was found."""
        direction = _fixed_normals(self.density.size, 1)[:, 0]
        directions = np.vstack([self._directions, direction])
        products = self.density.expansion(mode.latent, mode.given, directions).products
        rows, columns = self.sparsity.rows, self.sparsity.columns
        entries = products[self._places] * np.where(self._is_diagonal, 0.5, 1)
        terms = np.r_[entries * direction[columns], entries * direction[rows]]
        assembled = np.bincount(np.r_[rows, columns], terms, minlength=direction.size)
        if np.any(abs(assembled - products[-1]) > _SAME_PRODUCT * abs(terms).max(initial=0)):
            raise EstimationError(
                "Which latent values depend on which is not the same at the estimates as at the "
                "model's starting point, so its likelihood cannot be trusted. Give the parameters "
                "initial values nearer to their estimates, or fit by bayes or clone."
            )

    def _newton(self, given: "Given", latent: Floats) -> LatentMode | None:
        """Ascend f in u. Any damping only steers a step: the factor that is returned has none."""
        here = self.density.expansion(latent, given, self._directions)
        previous = math.inf
        for _ in range(_MOST_STEPS):
            entries = -here.products[self._places]
            if not np.isfinite(here.value + here.gradient.sum() + entries.sum()):
                return None
            exact = self._arrangement.factor(entries)
            if (factor := exact or self._damped(entries)) is None:
                return None
            step = factor.solve(here.gradient)
            decrement = float(step @ here.gradient)
            if decrement < _SETTLED or previous / 4 < decrement < _ROUNDING:
                return exact and LatentMode(given, latent, here.value + decrement / 2, exact)
            previous = decrement if exact else math.inf
            least = -math.inf if exact and decrement < _SURE_STEP else here.value
            if (moved := self._uphill(given, latent, step, least)) is None:
                return None
            latent, here = moved
        return None

    def _uphill(
        self, given: "Given", latent: Floats, step: Floats, least: float
    ) -> "tuple[Floats, Expansion] | None":
        """Take the whole step if f is then so high, and otherwise the best of its halves."""
        there = self.density.expansion(latent + step, given, self._directions)
        if there.value >= least:
            return latent + step, there
        tries = latent + 0.5 ** np.arange(1, _MOST_HALVINGS)[:, None] * step
        values = np.nan_to_num(self.density.values(tries, given), nan=-np.inf)
        if not values.max() >= least:
            return None
        best = tries[values.argmax()]
        return best, self.density.expansion(best, given, self._directions)

    def _damped(self, entries: Floats) -> Factor | None:
        diagonal = abs(entries[self._is_diagonal])
        for damping in _DAMPINGS:
            damped = entries.copy()
            damped[self._is_diagonal] += damping * (diagonal + np.median(diagonal))
            if factor := self._arrangement.factor(damped):
                return factor
        return None


def _check_second_derivatives(
    density: "JointDensity", latent: Floats, given: "Given", rng: np.random.Generator
) -> None:
    """Hold them to differences of the first. Few users of PyTensor need them, so faults survive."""
    direction = rng.standard_normal((1, latent.size))
    behind, here, ahead = (
        density.expansion(latent + step * direction[0], given, direction)
        for step in (-_STEP, 0, _STEP)
    )
    miss = np.linalg.norm((ahead.gradient - behind.gradient) / (2 * _STEP) - here.products[0])
    if miss > _SAME_DIFFERENCE * (np.linalg.norm(here.products) + np.linalg.norm(here.gradient)):
        raise EstimationError(
            "The second derivatives of this model's density do not agree with its first, so its "
            "likelihood cannot be trusted. Fit it by bayes or clone."
        )


@lru_cache(maxsize=4)
def _fixed_normals(size: int, pairs: int) -> Floats:
    return np.random.default_rng(0).standard_normal((size, pairs))
