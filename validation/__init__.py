"""Reproductions of the papers, simulation studies and benchmarks. Run ``python -m validation``."""
