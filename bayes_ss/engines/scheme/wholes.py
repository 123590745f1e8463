"""From the states of a scheme's sites to its total or geometric mean, and that of each group."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.totals.coverage import Coverage
from bayes_ss.engines.totals.indicator import MeanChange
from bayes_ss.engines.totals.shares import KeptShares
from bayes_ss.spec.scheme.layout import SchemeLayout


class _Part(NamedTuple):
    """The rule for some of the sites, and the draws of its error as (time, draw)."""

    sites: Integers | slice
    rule: KeptShares | MeanChange
    errors: Floats


class Wholes:
    """The rules of a scheme. States have the axes (site, time, draw).

    `typical` is their mean, `few` are some draws to measure the sites' wander by, and `size` is the
    number of draws that will be combined.
    """

    def __init__(
        self,
        layout: SchemeLayout,
        is_sum: bool,
        typical: Floats,
        few: Floats,
        size: int,
        rng: np.random.Generator,
    ) -> None:
        weights, amounts = layout.weights[layout.sites], layout.amounts[layout.sites]
        group_of = layout.group_of[layout.sites]

        def part(belongs: np.ndarray) -> _Part:
            is_counted, is_seen = belongs & ~np.isnan(amounts), belongs & (amounts > 0)
            is_member = (is_counted if is_sum else is_seen).any(axis=1) & (weights > 0)
            sites = slice(None) if is_member.all() else np.flatnonzero(is_member)  # spares a copy
            coverage = Coverage(layout.times, is_counted[sites], belongs[sites])
            rule: KeptShares | MeanChange
            if is_sum:
                rule = KeptShares(coverage, typical[sites], weights[sites])
            else:
                rule = MeanChange(coverage, is_seen[sites], weights[sites])
            return _Part(sites, rule, rule.errors(few[sites], size, rng))

        self._groups = [part(group_of == number) for number in range(len(layout.groups))]
        # Totals add up, but a mean of species has to be taken afresh.
        is_apart = not is_sum and len(self._groups) > 1
        self._whole = part(np.ones(group_of.shape, bool)) if is_apart else None

    def logs(self, states: Floats, draws: slice, excess: Floats) -> tuple[Floats, Floats]:
        """Return the log of the whole as (draw, time), and of each group as (draw, time, group).

        A total takes `excess`, which is (site, time), off each log abundance that it adds up.
        """

        def of(part: _Part) -> Floats:
            own, errors = states[part.sites], part.errors[:, draws]
            if isinstance(part.rule, MeanChange):
                return part.rule.logs(own, errors).T
            return part.rule.logs(own, errors, excess[part.sites]).T

        groups = np.stack([of(part) for part in self._groups], axis=-1)
        return of(self._whole) if self._whole else np.logaddexp.reduce(groups, axis=-1), groups

    def shares(self, groups: Floats) -> dict[str, Floats]:
        """Say how much of the whole was counted, given the logs of its groups."""
        parts, sizes = self._groups, np.exp(np.median(groups - groups.max(), axis=0)).T
        if self._whole:
            parts, sizes = [self._whole], np.ones((1, groups.shape[1]))
        return {
            "counted_share": np.average([x.rule.counted_share for x in parts], 0, sizes),
            "spanned_share": np.average([x.rule.spanned_share for x in parts], 0, sizes),
            "sum_of_highest": np.logaddexp.reduce([x.rule.sum_of_highest for x in parts]),
        }
