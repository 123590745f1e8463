"""Several series, as one vector state with an entry for each population."""
