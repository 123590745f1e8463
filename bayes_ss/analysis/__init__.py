"""Functions of a Fit or of data, by the question that they answer."""
