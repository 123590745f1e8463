"""The model of several series."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from bayes_ss._errors import DataError
from bayes_ss.spec.arguments import written_as_keywords
from bayes_ss.spec.joint.layout import JointLayout
from bayes_ss.spec.joint.matrices import derived_of
from bayes_ss.spec.joint.structure import Structure, checked_structure
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import REAL, Parameter
from bayes_ss.spec.priors import Tensor, Values


class Joint(Model):
    """Several series: indices of one population, colonies, or species that interact.

    ``X' = B X + drift + N(0, Q)``, and the log of a count is its population's X, plus the scale of
    its series, plus error. Each population is on the scale of its first series.

    Parameters
    ----------
    populations : {"each", "one"}, mapping or list
        The population that each series counts.
    drift : {"unequal", "equal", "pooled", "none"}
        Pooled drifts are drawn about their mean `mu`, with the variance `sigma2_trend`.
    noise : {"equal", "unequal", "correlated", "unconstrained"}, mapping or list
        "correlated" is one variance and one correlation. A mapping names the group of each
        population, and a group shares a variance.
    error : {"equal", "unequal", "none"}, number, mapping or list
        A number is the known variance of the log counts. A mapping gives each series such a number,
        or the name of a group that shares a variance. The data's own known errors are added.
    interactions : {"none", "self", "full"}, array or mapping
        Which entries of B are free: a square of True and False, with a row for each population that
        is acted on, or a mapping from each to those that act on it. Any other entry is that of a
        random walk. With interactions, time is in whole steps.
    start : {"first", "before", "stationary"}, optional
        Whether the state is certain at the first time, or one step before it, or is drawn from the
        stationary law. The last is the default with interactions, and the first without.
    stationary, fixed, **options : optional
        As for `Model`, with `observation` and the terms. With interactions, each population has its
        own effect of each term.

    Examples
    --------
    >>> ss.Joint(populations="one", error="unequal")
    Joint(populations='one', error='unequal')
    """

    name = "joint"
    title = "Several series in one model"
    layout: JointLayout  # once it has met its data
    _process: tuple[Parameter, ...] = ()
    _is_vector = True

    def __init__(
        self,
        populations: Any = "each",
        drift: str = "unequal",
        noise: Any = "equal",
        error: Any = "equal",
        interactions: Any = "none",
        start: str | None = None,
        *,
        stationary: bool | None = None,
        fixed: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        choices = Structure(
            populations=populations,
            drift=drift,
            noise=noise,
            error=error,
            interactions=interactions,
            start=start,
        )
        self.structure = checked_structure(choices)
        self._whole_steps = self.structure.has_interactions
        self.stationary = self.structure.has_interactions and self.structure.start is None
        if stationary is not None and stationary != self.stationary:  # it overrules `start`
            start = "stationary" if stationary else "first"
            self.structure = checked_structure(self.structure._replace(start=start))
            self.stationary = stationary
        if self.shared_error:
            raise DataError("joint has no shared error. Leave out that option.")
        if self.terms != self.terms.for_any_model:
            raise DataError("vary and removed are for a model of one population, and not joint.")
        if self.terms.change_point == "auto":
            raise DataError(
                "joint needs the time of a change. Give it, or find it in one series by "
                "change-test."
            )
        # Its parameters depend on the data, so `joint_design` checks the names and the ranges.
        self.fixed = {
            name: Parameter(name, REAL, "").check(value) for name, value in (fixed or {}).items()
        }

    def __repr__(self) -> str:
        options = self._options | self.terms.given
        if self.fixed:
            options["fixed"] = dict(sorted(self.fixed.items()))
        if self.observation != "lognormal":
            options["observation"] = self.observation
        return f"Joint({written_as_keywords(options)})"

    @property
    def _options(self) -> dict[str, Any]:
        return self.structure.given

    @property
    def _variant(self) -> list[str]:
        return self.structure.described + self.terms.described

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return (*self._process, *self._effects)

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        return derived_of(self.layout, values)
