"""Dates, periods and years."""
