"""NUTS by nutpie, and the targets that it runs on. Read `target.py` first.

    target.py          what a target and a position are, and what a run takes and gives
    coordinates.py     the change of variables from a position to a model's values
    sampler.py         runs nutpie, on a PyMC model or on a kernel of ours
    kernel_model.py    hands such a kernel to nutpie
    pymc_targets.py    the targets that compile a PyMC model
    traced_target.py   the target that runs a recorded twin of that model, and why there is one
    traced_priors.py   records the parameters and their priors
    traced_scalar.py   records the posterior of one population
    traced_spatial.py  records the posterior of many sites, with `traced_site_effects.py`

Only `pymc_targets.py` imports PyMC.
"""
