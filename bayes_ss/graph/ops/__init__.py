"""Kernels as PyTensor Ops, with their gradients."""
