"""Formulas that are recorded once, and run by one compiled interpreter."""
