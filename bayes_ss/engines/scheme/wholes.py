"""From the states of a scheme's sites to its total or geometric mean, and that of each group."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.totals.coverage import Coverage
from bayes_ss.engines.totals.indicator import MeanChange
from bayes_ss.engines.totals.shares import KeptShares
from bayes_ss.spec.scheme.layout import SchemeLayout


class WholeLogs(NamedTuple):
    """The logs of the totals, or of the geometric means."""

    whole: Floats  # (draw, time)
    groups: Floats  # (draw, time, group)


class _Part(NamedTuple):
    """The rule for some of the sites, and the draws of its error."""

    sites: Integers | slice
    rule: KeptShares | MeanChange
    errors: Floats  # (time, draw)

    def logs(self, states: Floats, draws: slice, excess: Floats) -> Floats:
        """Combine its sites, as (draw, time)."""
        errors = self.errors[:, draws]
        if isinstance(self.rule, MeanChange):
            return self.rule.logs(states[self.sites], errors).T
        return self.rule.logs(states[self.sites], errors, excess[self.sites]).T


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
        weights = layout.weights[layout.sites]
        amounts = layout.amounts[layout.sites]
        group_of = layout.group_of[layout.sites]

        def part_of(belongs: np.ndarray) -> _Part:
            is_counted = belongs & ~np.isnan(amounts)
            is_positive = belongs & (amounts > 0)
            is_member = (is_counted if is_sum else is_positive).any(axis=1) & (weights > 0)
            sites = slice(None) if is_member.all() else np.flatnonzero(is_member)  # spares a copy
            coverage = Coverage(layout.times, counted=is_counted[sites], belongs=belongs[sites])
            rule: KeptShares | MeanChange
            if is_sum:
                rule = KeptShares(coverage, typical[sites], weights[sites])
            else:
                rule = MeanChange(coverage, is_positive[sites], weights[sites])
            return _Part(sites, rule, errors=rule.errors(few[sites], size, rng))

        self._groups = [part_of(group_of == number) for number in range(len(layout.groups))]
        # The groups' totals add up to the whole, but a mean of species has to be taken afresh.
        self._overall_mean: _Part | None = None
        if not is_sum and len(self._groups) > 1:
            self._overall_mean = part_of(np.ones(group_of.shape, bool))

    def logs(self, states: Floats, draws: slice, excess: Floats) -> WholeLogs:
        """Combine some states. `draws` says which of the `size` draws they are.

        A total takes `excess`, which is (site, time), off each log abundance that it adds up.
        """
        groups = np.stack([group.logs(states, draws, excess) for group in self._groups], axis=-1)
        if self._overall_mean is not None:
            return WholeLogs(self._overall_mean.logs(states, draws, excess), groups)
        return WholeLogs(np.logaddexp.reduce(groups, axis=-1), groups)

    def shares(self, groups: Floats) -> dict[str, Floats]:
        """Say how much of the whole was counted, given the logs of its groups."""
        if self._overall_mean is not None:
            rules = [self._overall_mean.rule]
            sizes = np.ones((1, groups.shape[1]))
        else:
            rules = [group.rule for group in self._groups]
            sizes = np.exp(np.median(groups - groups.max(), axis=0)).T  # (group, time)
        counted = [rule.counted_share for rule in rules]
        spanned = [rule.spanned_share for rule in rules]
        return {
            "counted_share": np.average(counted, axis=0, weights=sizes),
            "spanned_share": np.average(spanned, axis=0, weights=sizes),
            "sum_of_highest": np.logaddexp.reduce([rule.sum_of_highest for rule in rules]),
        }
