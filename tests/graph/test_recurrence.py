"""The one recurrence that every latent PyMC model runs."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy.signal import lfilter

from bayes_ss.graph.compat import UNCOMPILED
from bayes_ss.graph.ops.recurrence import VectorRecurrence, accumulate


@pytest.mark.parametrize("shape", [(5,), (1, 5), (3, 5), (3, 1)])
def test_one_state_is_an_autoregression(shape):
    shocks = np.random.default_rng(1).normal(size=shape)
    path = accumulate(np.full(shape[-1], 0.7), pt.as_tensor(shocks))
    assert path.type.shape == shape
    assert path.eval(mode=UNCOMPILED) == pytest.approx(lfilter([1], [1, -0.7], shocks))


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize("first_in", [0, 1], ids=["slope", "shocks"])
@pytest.mark.slow
@pytest.mark.everywhere
def test_second_derivatives_equal_differences(states, first_in):
    def gradient(*inputs):
        return pt.grad(pt.sin(VectorRecurrence()(*inputs)).sum(), inputs[first_in])

    rng = np.random.default_rng(1)
    point = [rng.normal(0, 0.5, (states * states, 4)), rng.normal(size=(states, 2, 4))]
    verify_grad(gradient, point, rng=rng, mode=UNCOMPILED)
