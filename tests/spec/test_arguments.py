"""A user's subclass keeps the arguments of its constructor."""

import bayes_ss as ss
from bayes_ss.spec.registry import as_model


def test_a_subclass_with_a_plain_mixin_keeps_its_arguments_in_a_copy():
    class Mixin:
        pass

    class Lagged(Mixin, ss.GSS):
        def __init__(self, lag=1, **options):
            self.lag = lag
            super().__init__(**options)

    copy = as_model(Lagged(lag=3), observation="poisson")
    assert (copy.lag, copy.observation) == (3, "poisson")
