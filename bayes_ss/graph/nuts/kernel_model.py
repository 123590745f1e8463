"""A compiled density of our own, in the form in which nutpie samples one.

This is the one module that uses what is private in nutpie. Its public way calls Python for every
gradient, under the GIL, and makes a run of NUTS several times longer (docs/speed.md). That way is
taken whenever the private one no longer fits.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import callbacks

# A kernel ``density(size, position, gradient, value, block)``, which fills in the gradient and the
# value through pointers and returns a status. The block holds all of its data.
Density = Callable[..., int]
RandomStart = Callable[[int], Floats]  # from a seed to a position
DRAWS_MADE = 0  # the entry of a block that counts the draws, to show the progress


class LogDensity(NamedTuple):
    """A log-density at one position."""

    value: float
    gradient: Floats  # (coordinate,)


def kernel_model(density: Density, block: Integers, size: int, start: RandomStart) -> Any:
    """Return what `nutpie.sample` takes. Each draw is its `position`, of `size` coordinates."""
    try:
        return _through_c_functions(density, block, size, start)
    except (ImportError, TypeError):
        return _through_python(density, block, size, start)


def density_at(density: Density, block: Integers, position: Floats) -> LogDensity:
    """Call a kernel from Python, through the same C function that the sampler calls."""
    compiled_density, _ = callbacks(density)
    function = compiled_density.ctypes
    pointer_type = function.argtypes[1]
    position = np.array(position, float)  # a copy, so that it is contiguous
    gradient = np.empty(position.size)
    value = np.empty(1)
    pointers = [array.ctypes.data_as(pointer_type) for array in (position, gradient, value)]
    function(position.size, *pointers, block.ctypes.data)
    return LogDensity(float(value[0]), gradient)


def _through_c_functions(density: Density, block: Integers, size: int, start: RandomStart) -> Any:
    """Fill in the class that nutpie makes of a PyMC model, which holds two C functions."""
    from nutpie.compile_pymc import CompiledPyMCModel

    compiled_density, keep_draw = callbacks(density)
    # Its other fields describe a PyMC model, and sampling to a raw trace never reads them.
    fields: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    fields.update(
        compiled_logp_func=compiled_density,
        compiled_expand_func=keep_draw,
        initial_point_func=start,
        user_data=block,
        n_expanded=size,
        _n_dim=size,
        shape_info=(["position"], [slice(size)], [(size,)]),
    )
    return CompiledPyMCModel(**fields)


def _through_python(density: Density, block: Integers, size: int, start: RandomStart) -> Any:
    """Take the public way, in which nutpie calls two Python functions."""

    def log_density(position: Floats) -> LogDensity:
        return density_at(density, block, position)

    def keep_draw(position: Floats) -> dict[str, Floats]:
        block[DRAWS_MADE] += 1
        return {"position": position.copy()}

    return from_pyfunc(
        size,
        make_logp_fn=lambda: log_density,
        make_expand_fn=lambda *seeds_and_chain: keep_draw,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["position"],
        make_initial_point_fn=start,
    )
