"""What has to hold before a vector model is fitted."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.paths import Draws
from bayes_ss.spec.custom import user_errors
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import Design

_ROUNDING = 1e-9  # relative to the size of what is compared
# The matrices of a step, as the guide to `LinearModel` names them.
_PARTS = {"slope": "transition", "shift": "intercept", "noise": "process_covariance"}


def check_separable(names: list[str], regressors: Floats) -> None:
    """Name the first mean whose effect on the rows is a combination of the earlier ones'."""
    if not names:
        return
    sizes = np.sqrt(np.sum(regressors**2, axis=0))
    outside_earlier = abs(np.linalg.qr(regressors).R.diagonal())
    redundant = np.flatnonzero(outside_earlier <= _ROUNDING * sizes)
    if not redundant.size:
        return
    first = redundant[0]
    weights = np.linalg.lstsq(regressors[:, :first], regressors[:, first], rcond=None)[0]
    takes_part = abs(weights) * sizes[:first] > 1e-6 * sizes[first]
    others = [names[index] for index in np.flatnonzero(takes_part)]
    cause = f"does just what {' and '.join(others)} can do" if others else "acts on no count"
    raise DataError(
        f"In these data {names[first]} {cause}, so it cannot be estimated. Leave out a term, or "
        "fix a parameter."
    )


def check_declaration(design: Design, probes: Draws) -> None:
    """Check that a user's matrices are sound, and linear where its parameters say they are."""
    model = design.model
    usual = {name: column[0] for name, column in probes.items()}
    if len(set(model.parameters)) < len(model.parameters):
        raise DataError(f"{model.name} declares a parameter twice. It is given tau2 already.")
    _check_shapes(design, usual)
    _check_values(design, probes)
    means = [name for name in model.free if model.quantities[name].in_mean]
    variances = [name for name in model.free if model.quantities[name].is_variance]
    for names, part in ((means, "shift"), (variances, "noise")):
        for name in names:
            _check_linear(design, usual, [name], part)
        if names:  # together too, which shows up a product of two
            _check_linear(design, usual, names, part)


def _check_shapes(design: Design, usual: Values) -> None:
    model = design.model
    with user_errors(model.name):
        values = {**model._convert(usual, np), **usual}
        mean, covariance = design.start(values, np)
        slope, shift, noise = design.transition(values, np)
        lists = [mean, shift, covariance, slope, noise, *covariance, *slope, *noise]
        lengths = set(map(len, lists))
    if len(lengths) > 1:
        raise DataError(f"The lists of {model.name} must all have the length of its state.")


def _check_values(design: Design, probes: Draws) -> None:
    name = design.model.name
    with user_errors(name):
        system = design.batch(probes, 0.0)
    if not all(np.isfinite(matrix).all() for matrix in system):
        raise DataError(f"The matrices of {name} are not all finite, at usual values.")
    noise = system.process_covariance
    size = abs(noise).max()
    is_symmetric = np.allclose(noise, noise.swapaxes(2, 3), rtol=_ROUNDING, atol=1e-12 * size)
    if not is_symmetric or np.linalg.eigvalsh(noise).min() < -_ROUNDING * size:
        raise DataError(f"The covariances of {name} must be symmetric, and not negative.")


def _check_linear(design: Design, usual: Values, names: list[str], moving_part: str) -> None:
    """Move some parameters by 0, 1 and 3 steps. One part must follow in a line, and no other."""
    line = {name: usual[name] + abs(usual[name]) * np.array([0, 1, 3]) for name in names}
    systems = design.batch({**usual, **line}, 0.0)
    for part, field in _PARTS.items():
        at_zero, at_one, at_three = matrices = getattr(systems, field)
        expected = at_zero + 3 * (at_one - at_zero) if part == moving_part else at_zero
        if not np.allclose(at_three, expected, rtol=1e-7, atol=_ROUNDING * abs(matrices).max()):
            raise DataError(
                f"In {design.model.name}, only the {moving_part} may depend on "
                f"{' and '.join(names)}, and linearly. Declare any other parameter with between."
            )
