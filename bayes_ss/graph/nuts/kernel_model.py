"""A compiled density of our own, in the form in which nutpie samples one.

This is the one module that uses what is private in nutpie. Its public way calls Python for every
gradient, under the GIL, and makes a run of NUTS several times longer (docs/speed.md). That way is
taken whenever the private one no longer fits.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import callbacks

Start = Callable[[int], Floats]  # from a seed to a position


def kernel_model(density: Callable[..., int], block: Integers, size: int, start: Start) -> Any:
    """Return what `nutpie.sample` takes. Each draw is its `position`."""
    try:
        return _through_c_functions(density, block, size, start)
    except (ImportError, TypeError):
        return _through_python(density, block, size, start)


def density_at(
    density: Callable[..., int], block: Integers, position: Floats
) -> tuple[float, Floats]:
    """Return the log-density and its gradient, as the sampler gets them."""
    function = callbacks(density)[0].ctypes
    arrays = np.array(position, float), np.empty(len(position)), np.empty(1)
    pointers = (each.ctypes.data_as(function.argtypes[1]) for each in arrays)
    function(len(position), *pointers, block.ctypes.data)
    return float(arrays[2][0]), arrays[1]


def _through_c_functions(
    density: Callable[..., int], block: Integers, size: int, start: Start
) -> Any:
    """Fill in the class that nutpie makes of a PyMC model, which holds two C functions."""
    from nutpie.compile_pymc import CompiledPyMCModel

    unused: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    compiled_density, keep_draw = callbacks(density)
    given = {
        "compiled_logp_func": compiled_density,
        "compiled_expand_func": keep_draw,
        "initial_point_func": start,
        "user_data": block,
        "n_expanded": size,
        "_n_dim": size,
        "shape_info": (["position"], [slice(size)], [(size,)]),
    }
    return CompiledPyMCModel(**unused | given)


def _through_python(density: Callable[..., int], block: Integers, size: int, start: Start) -> Any:
    def keep_draw(position: Floats) -> dict[str, Floats]:
        block[0] += 1  # which shows the progress
        return {"position": position.copy()}

    return from_pyfunc(
        size,
        make_logp_fn=lambda: lambda position: density_at(density, block, position),
        make_expand_fn=lambda *seeds_and_chain: keep_draw,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["position"],
        make_initial_point_fn=start,
    )
