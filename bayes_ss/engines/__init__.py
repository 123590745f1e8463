"""A model meets its data here, and nothing above this folder asks what family it is of.

`choice.bind` makes three objects, which docs/architecture.md describes:

- a `Binding`: the model with its data, and what follows from the two without any filter;
- a `Likelihood`, where the states can be integrated out: searches, states and weights;
- an `Engine`, which holds both: paths, the future, and what NUTS runs on.

Each subfolder has these for one family. `search/` and `totals/` serve them all.
"""
