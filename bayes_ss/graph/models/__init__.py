"""Each kind of model, as an ordinary PyMC model."""
