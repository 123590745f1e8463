"""The joint density of any PyMC model, with the derivatives that Laplace's method needs.

- `split.py` parts a model's variables into the latent vector u and the parameter vector theta.
- `density.py` has ln p(y, u | theta) and its derivatives, as functions of NumPy arrays.
- `functions.py` turns a graph into such a function, for one input or for a batch.

The method itself is in `engines/general/`.
"""
