"""Kernels as PyTensor Ops, with their gradients.

PyTensor keys its cache on an Op's class and `__props__`, and not on its source. So each Op that
Numba compiles has a `version` among them, which is a digest of its own file and of the kernels.
"""
