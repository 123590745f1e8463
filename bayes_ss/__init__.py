"""State-space models for population time series.

The names in ``__all__`` are the public interface. The subpackages are private.
"""

import lazy_loader

# Each name in __init__.pyi is imported when it is first used, since PyMC alone takes seconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
