"""What an index tells of its table, beside its paths."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.scheme.posterior import SchemePosterior
from bayes_ss.spec.priors import Values
from bayes_ss.spec.scheme.layout import SchemeLayout
from bayes_ss.spec.scheme.model import Scheme


class SchemeTable(NamedTuple):
    """A scheme's series and covariates."""

    model: Scheme
    data: SeriesSet
    layout: SchemeLayout
    posterior: SchemePosterior

    @property
    def is_total(self) -> bool:
        """Whether the series are added up."""
        return self.model.combine == "sum"

    @property
    def members(self) -> pd.DataFrame:
        """Each series' `weight`, any latest `group`, its `times`, and whether it ever `is_seen`."""
        layout, names = self.layout, pd.Index(self.data.series, name="series")
        table = pd.DataFrame({"weight": layout.weights}, names)
        if self.model.group:
            table["group"] = np.array(layout.groups, dtype=object)[layout.group_of[:, -1]]
        is_seen = np.isin(np.arange(len(table)), layout.sites)
        return table.assign(times=layout.is_counted.sum(axis=1), is_seen=is_seen)

    def detection(self, values: Values, level: float) -> pd.DataFrame | None:
        """Return what each value of each covariate multiplies a count by, with its limits."""
        if (detection := self.layout.detection) is None:
            return None
        found, terms = self.posterior.approximation(values, 1e-6), detection.terms
        assert found.effect_law is not None
        contrasts = scipy.linalg.block_diag(*(term.contrasts for term in terms))
        logs = contrasts @ found.effects
        sd = np.linalg.norm(contrasts @ found.effect_law.root, axis=1)
        reach = scipy.special.ndtri((1 + level) / 2) * sd
        rows = [(term.column, term.form, value) for term in terms for value in term.shown]
        table = pd.DataFrame(rows, columns=["column", "form", "value"])
        return table.assign(
            estimate=np.exp(logs), lower=np.exp(logs - reach), upper=np.exp(logs + reach)
        )
