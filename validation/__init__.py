"""Simulation studies and benchmarks. Run one with ``python -m validation.NAME``."""
