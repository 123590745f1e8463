"""The observations with X(t) integrated out."""

from itertools import combinations

import pymc as pm
import pytensor.tensor as pt

from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.ops.recurrence import accumulate
from bayes_ss.graph.ops.scalar_kalman import kalman_loglik
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.priors import Tensor, Values


def symbolic_steps(model: Model, values: Values, inputs: Inputs) -> Steps:
    """Return the starting law and the transitions as PyTensor vectors."""
    return model._steps(values, inputs["gap"], inputs["is_first"], pt)


def add_marginal(model: Model, values: Values, inputs: Inputs, dims: str | None) -> None:
    """Add the observed log abundances `y`, as one multivariate normal."""

    # Drawing needs the transition at each time, and the density only the law of one step.
    def draw(slope: Tensor, shift: Tensor, noise: Tensor, index: Tensor, *rest: Tensor) -> Tensor:
        tau2, omega2 = rest[-3:-1]  # the last is the size
        path = accumulate(slope, pm.Normal.dist(shift, pt.sqrt(noise)))
        if model.shared_error:
            path = pm.Normal.dist(path, pt.sqrt(omega2))
        return pm.Normal.dist(path[index], pt.sqrt(tau2))

    def logp(
        y: Tensor, slope: Tensor, shift: Tensor, noise: Tensor, index: Tensor, *rest: Tensor
    ) -> Tensor:
        clones, *kernel_arguments = rest
        return clones * kalman_loglik(y, *kernel_arguments)

    pm.CustomDist(
        "y",
        *symbolic_steps(model, values, inputs),
        inputs["time_index"],
        inputs["clones"],
        *_kernel_arguments(model, values, inputs),
        dist=draw,
        logp=logp,
        signature="(t),(t),(t),(n),(),(t),(t),(),(),(),(),(),(),()->(n)",
        observed=inputs["observed"],
        dims=dims,
    )


def _kernel_arguments(model: Model, values: Values, inputs: Inputs) -> list[Tensor]:
    step = pt.constant(1.0, dtype="float64") if model._whole_steps else inputs["step"]
    start, later = model._start_and_transition(values, step, pt)
    law = start.shift, start.noise, *later, values["tau2"], values.get("omega2", 0.0)
    return [inputs["count"], inputs["steps"], *(pt.cast(each, "float64") for each in law)]


def add_restricted(model: Model, values: Values, inputs: Inputs, means: list[str]) -> None:
    """Add the likelihood with the means integrated out, and their GLS estimates."""
    # A stationary gss is integrated over its long-run mean, as in the usual REML constant.
    by_equilibrium = model.stationary and "a" in means
    centre, spread = inputs["data_centre"], inputs["data_spread"]
    origin, unit = dict.fromkeys(means, centre), dict.fromkeys(means, spread)
    if "a" in means:
        origin["a"] = centre * (1 - values["c"])
        unit["a"] = spread * (1 - values["c"]) if by_equilibrium else spread
    elif "mu" in means and not model._has_stationary_law:
        origin["mu"], unit["mu"] = 0.0, spread / inputs["data_span"]

    def values_at(moves: Values) -> Values:
        moved = {name: origin[name] + move * unit[name] for name, move in moves.items()}
        return {**values, **origin, **moved}

    def loglik(**moves: int) -> Tensor:
        arguments = _kernel_arguments(model, values_at(moves), inputs)
        return kalman_loglik(inputs["observed"], *arguments)

    # The log-likelihood is exactly quadratic in the means, so a few values determine it.
    middle = loglik()
    up = {name: loglik(**{name: 1}) for name in means}
    down = {name: loglik(**{name: -1}) for name in means}
    information = {(name, name): 2 * middle - up[name] - down[name] for name in means}
    for one, other in combinations(means, 2):
        both = loglik(**{one: 1, other: 1})
        information[one, other] = information[other, one] = up[one] + up[other] - both - middle
    matrix = pt.stack([pt.stack([information[row, column] for column in means]) for row in means])
    score = pt.stack([(up[name] - down[name]) / 2 for name in means])
    estimate = pt.linalg.solve(matrix, score)
    integral = middle + 0.5 * (
        score @ estimate + len(means) * LOG_2PI - pt.log(pt.linalg.det(matrix))
    )

    if model._has_stationary_law and not model.stationary:
        # The design depends on the memory, so the contrasts are made orthonormal.
        steps = symbolic_steps(model, values_at({}), inputs)
        shifts = [symbolic_steps(model, values_at({name: 1}), inputs).shift for name in means]
        moves = pt.stack([shift - steps.shift for shift in shifts])
        design = accumulate(steps.slope, moves).T[inputs["time_index"]]
        integral += 0.5 * pt.log(pt.linalg.det(design.T @ design))
    else:
        integral += sum(pt.log(spread if by_equilibrium else unit[name]) for name in means)
    pm.Potential("restricted_loglik", inputs["clones"] * integral)
    for position, name in enumerate(means):
        pm.Deterministic(name, origin[name] + estimate[position] * unit[name])
