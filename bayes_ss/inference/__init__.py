"""Fit, and the estimators that make one."""
