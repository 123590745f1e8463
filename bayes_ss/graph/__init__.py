"""PyMC and PyTensor. Nothing here is imported until a PyMC model is asked for."""
