"""The spatial model: many sites, whose noise is correlated by distance."""
