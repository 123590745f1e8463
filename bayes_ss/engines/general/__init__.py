"""Any PyMC model: a model file, or a function that builds one."""
