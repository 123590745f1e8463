"""NumPy, with the special functions that it lacks under the names that PyTensor gives them."""

from typing import Any

import numpy as np
import scipy


def __getattr__(name: str) -> Any:
    return scipy.special.gammaln if name == "gammaln" else getattr(np, name)
