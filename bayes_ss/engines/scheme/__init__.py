"""An index: many series as one unit, which is their total or their geometric mean."""
