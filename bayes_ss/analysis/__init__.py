"""Functions of a Fit or of data: intervals, states, tests and comparisons."""
