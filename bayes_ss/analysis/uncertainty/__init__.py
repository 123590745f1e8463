"""How sure the estimates are: intervals, profiles and the bootstrap."""
