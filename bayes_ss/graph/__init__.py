"""PyMC, PyTensor and nutpie. Importing a module here imports only those that it needs.

- `models/` builds an ordinary PyMC model from each kind of model and its data.
- `ops/` lets those models call our kernels.
- `nuts/` samples a posterior, with PyMC or without it.
- `approximations.py` has the rough views of the data by which both steer the sampler.
- `compat.py` has every difference between the supported versions of these libraries.
"""

import warnings

from bayes_ss._caches import redirect_unwritable_caches

# Both must come before any module of this folder imports PyMC or ArviZ.
redirect_unwritable_caches()
# ArviZ 0.23 announces version 1 on import, once a day.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
