"""What has to hold before a vector model is fitted."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.paths import Draws
from bayes_ss.spec.custom import user_errors
from bayes_ss.spec.system import Design


def check_separable(names: list[str], regressors: Floats) -> None:
    """Name the first mean whose effect on the rows is a combination of the others'."""
    if not names:
        return
    sizes = np.sqrt(np.sum(regressors**2, axis=0))
    own = abs(np.linalg.qr(regressors).R.diagonal())
    for at in np.flatnonzero(own <= 1e-9 * sizes)[:1]:
        weights = np.linalg.lstsq(regressors[:, :at], regressors[:, at], rcond=None)[0]
        others = [
            n for i, n in enumerate(names[:at]) if abs(weights[i]) * sizes[i] > 1e-6 * sizes[at]
        ]
        cause = f"does just what {' and '.join(others)} can do" if others else "acts on no count"
        raise DataError(
            f"In these data {names[at]} {cause}, so it cannot be estimated. Leave out a term, or "
            "fix a parameter."
        )


def check_declaration(design: Design, probes: Draws) -> None:
    """Check that a user's matrices are sound, and linear where its parameters say they are."""
    model, usual = design.model, {name: x[0] for name, x in probes.items()}
    if len(set(model.parameters)) < len(model.parameters):
        raise DataError(f"{model.name} declares a parameter twice. It is given tau2 already.")
    with user_errors(model.name):
        values = {**model._convert(usual, np), **usual}
        (mean, covariance), later = design.start(values, np), design.transition(values, np)
        square = [covariance, later[0], later[2]]
        sizes = {len(each) for each in (mean, later[1], *square, *(r for m in square for r in m))}
    if len(sizes) > 1:
        raise DataError(f"The lists of {model.name} must all have the length of its state.")
    with user_errors(model.name):
        system = design.batch(probes, 0.0)
    if not all(np.isfinite(each).all() for each in system):
        raise DataError(f"The matrices of {model.name} are not all finite, at usual values.")
    noise, size = system.process_covariance, abs(system.process_covariance).max()
    is_symmetric = np.allclose(noise, noise.swapaxes(2, 3), 1e-9, 1e-12 * size)
    if not is_symmetric or np.linalg.eigvalsh(noise).min() < -1e-9 * size:
        raise DataError(f"The covariances of {model.name} must be symmetric, and not negative.")
    for kind, moves in (("in_mean", "intercept"), ("is_variance", "process_covariance")):
        names = [name for name in model.free if getattr(model.quantities[name], kind)]
        # Together as well as one by one, which shows up a product of two.
        for some in [*([name] for name in names), names]:
            line = usual | {n: usual[n] + abs(usual[n]) * np.array([0, 1, 3]) for n in some}
            three = design.batch(line, 0.0)._asdict()
            for part in ("transition", "intercept", "process_covariance") if some else ():
                first, second, last = three[part]
                expected = first + 3 * (second - first) * (part == moves)
                if not np.allclose(last, expected, 1e-7, 1e-9 * abs(three[part]).max()):
                    raise DataError(
                        f"In {model.name}, only the {moves} may depend on {' and '.join(some)}, "
                        "and linearly. Declare any other parameter with between."
                    )
