"""Each kind of model, as an ordinary PyMC model.

A model has up to three forms. In the "latent" form the states X are variables. In the "marginal"
form they are integrated out, and in the "restricted" form the means are integrated out as well.

A function named `add_...` adds variables to the PyMC model whose `with` block is open. `values`
always maps the name of each parameter, free or fixed, to its PyTensor variable.

A **guided** variable is measured from where the data roughly put it, in units of roughly its
posterior deviation. Its Jacobian leaves the posterior as it is. See `graph.nuts.coordinates`.
"""
