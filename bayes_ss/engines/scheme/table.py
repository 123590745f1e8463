"""What an index tells of its table, beside its paths."""

import numpy as np
import pandas as pd
import scipy

from bayes_ss.engines.paths import Paths
from bayes_ss.engines.scheme.marginal import SchemeMarginal
from bayes_ss.spec.priors import Values


class SchemeTable:
    """A scheme's series and covariates."""

    def __init__(self, marginal: SchemeMarginal) -> None:
        self._marginal = marginal
        self.model = marginal.binding.model
        self.data = marginal.binding.data
        self.layout = marginal.binding.cells

    @property
    def is_total(self) -> bool:
        """Whether the series are added up."""
        return self.model.combine == "sum"

    @property
    def members(self) -> pd.DataFrame:
        """Each series' `weight`, any latest `group`, its `times`, and whether it ever `is_seen`."""
        layout = self.layout
        table = pd.DataFrame({"weight": layout.weights}, pd.Index(self.data.series, name="series"))
        if self.model.group:
            table["group"] = np.array(layout.groups, dtype=object)[layout.group_of[:, -1]]
        is_seen = np.isin(np.arange(len(table)), layout.sites)
        return table.assign(times=layout.is_counted.sum(axis=1), is_seen=is_seen)

    def unsmoothed(self, values: Values) -> Paths:
        """Return the paths of an index in which each time has an effect of its own."""
        return self._marginal.unsmoothed(values)

    def detection(self, values: Values, level: float) -> pd.DataFrame | None:
        """Return what each value of each covariate multiplies a count by, with its limits."""
        if self.layout.detection is None:
            return None
        terms = self.layout.detection.terms
        mode = self._marginal.posterior.approximation(values, tolerance=1e-6)
        assert mode.effect_law is not None
        contrasts = scipy.linalg.block_diag(*(term.contrasts for term in terms))
        logs = contrasts @ mode.effects
        sd = np.linalg.norm(contrasts @ mode.effect_law.root, axis=1)
        reach = scipy.special.ndtri((1 + level) / 2) * sd
        rows = [(term.column, term.form, value) for term in terms for value in term.shown]
        table = pd.DataFrame(rows, columns=["column", "form", "value"])
        return table.assign(
            estimate=np.exp(logs), lower=np.exp(logs - reach), upper=np.exp(logs + reach)
        )
