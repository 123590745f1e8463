"""What is added to the draws of NUTS on a marginal: means, states, and groups for each row."""

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats
from bayes_ss.engines.arviz_groups import GivenParameters, marginal_groups, with_scalars
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.vector.batches import in_chunks
from bayes_ss.engines.vector.gaussian import GaussianLikelihood
from bayes_ss.graph.nuts.target import Run
from bayes_ss.kernels.vector.filtering import smooth_each


def with_means(
    likelihood: GaussianLikelihood,
    run: Run,
    names: list[str],
    rng: np.random.Generator,
    clones: int,
) -> Run:
    """Draw some means that were integrated out, given each draw of the other parameters."""
    sampled = {str(name): x.to_numpy().ravel() for name, x in run.posterior.items()}
    means, _ = likelihood.draw_means(likelihood.binding.constants | sampled, names, rng, clones)
    return with_scalars(run, means)


def groups_given_parameters(
    likelihood: GaussianLikelihood, run: Run, draws: Draws, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Return the posterior with the states, and the groups that have a value for each row."""
    binding, design = likelihood.binding, likelihood.binding.design
    states = likelihood.whole_states(draws, design, rng)

    def by_row(some: Draws) -> tuple[Floats, ...]:
        system = design.batch(some, binding.y)
        smoothed = smooth_each(system)
        score, information = smoothed.row_score[..., 0], smoothed.row_information
        with np.errstate(divide="ignore", invalid="ignore"):  # an exact start has no density
            pointwise = -0.5 * (np.log(2 * np.pi / information) + score**2 / information)
        return system.observed[..., 0], system.error_variance, pointwise

    without_offset, error_variance, pointwise = in_chunks(by_row, draws, binding.system_size)
    signal = design.loaded(states) + binding.y - without_offset
    if "a" in binding.means and "mu" in draws:
        run = with_scalars(run, {"mu": draws["mu"]})  # which a's prior is on, so PyMC needs it
    if (others := states[..., design.units :]).size:
        dims = ("chain", "draw", "time", "other_state")
        by_chain = others.reshape(*run.positions.shape[:2], *others.shape[1:])
        run = run._replace(posterior=run.posterior.assign(other_states=(dims, by_chain)))
    return marginal_groups(
        run,
        GivenParameters(
            states[..., : design.units], rng.normal(signal, np.sqrt(error_variance)), pointwise
        ),
        times=design.times,
        y=binding.y,
        time_of_row=design.times[design.time_index],
        populations=binding.layout.units,
    )
