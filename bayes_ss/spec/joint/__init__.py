"""Several series in one model."""
