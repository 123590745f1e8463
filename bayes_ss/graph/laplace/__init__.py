"""The joint density of any PyMC model, with the derivatives that Laplace's method needs.

- `split.py` parts a model's variables into the latent vector u and the parameter vector theta.
- `density.py` has ln p(y, u | theta) and its derivatives, as functions of NumPy arrays.
- `directional.py` differentiates along a direction.
- `functions.py` turns a graph into such a function, for one input or for a batch, and `direct.py`
  runs it.
- `parameters.py` has the priors of a user's parameters.

The method itself is in `engines/general/`.
"""
