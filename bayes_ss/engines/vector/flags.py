"""The flags that only these engines raise."""

VECTOR_FLAGS = {
    "steady_trend": (
        "The best fit has a growth rate that never changes (sigma2_rate = 0), which is egss. Read "
        "the interval of sigma2_rate before concluding that the trend is steady."
    ),
    "known_errors_suffice": (
        "The best fit has no observation error beyond the known errors (tau2 = 0). That is what "
        "sound standard errors should give."
    ),
    "approximate_likelihood": (
        "The likelihood is estimated by simulation, and here its error is over 0.1, so it and the "
        "estimates may be off. That happens with very sparse counts. Check them by data cloning."
    ),
}
