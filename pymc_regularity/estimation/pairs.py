"""Pairs of an entity's consecutive rows, and means of what changes between them."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.layout import Layout

PairGroups: TypeAlias = Literal["time", "entity", "all"]
MOST_NAMED = 8  # entities, in a note


class PairMeans(NamedTuple):
    """Weighted means of changes over pairs, per period."""

    weights: csr_array  # group, pair
    labels: pd.Index | None  # None for the one mean of all

    def __call__(self, changes: Array) -> Array:
        """From draw and pair, to draw and group."""
        return (self.weights @ changes.T).T


def timed_by_trend(layout: Layout, data: pd.DataFrame, trend: str) -> Layout:
    """The layout itself if it has a time; otherwise one that counts periods in the trend."""
    if layout.time is not None:
        return layout
    if pd.MultiIndex.from_arrays([layout.codes, data[trend].to_numpy()]).has_duplicates:
        fault, remedy = "", "If this is a panel, fit again with entity=, to say whose row each is."
        if layout.entity is not None:
            fault, remedy = f" within a value of {layout.entity!r}", "Fit again with time=."
        raise DataError(
            f"The trend {trend!r} repeats{fault}, so it does not say which row follows which. "
            f"{remedy}"
        )
    timed = Layout(data, layout.entity, trend, sampling_weights=layout.sampling_weight_column)
    if not timed.has_periods:
        raise DataError(
            f"The fit has no time=, and its trend {trend!r} cannot be counted in whole periods. "
            "Fit again with time=, or with a trend of 1, 2, 3."
        )
    return timed


class Pairs:
    """Each row that follows another of its entity, with that other; by entity and then time.

    Attributes
    ----------
    earlier, later
        The positions of the two rows.
    gaps
        The periods between them.
    index
        Any entity, and the times ``start`` and ``end``.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.later = layout.order[layout.previous[layout.order] != layout.order]
        self.earlier = layout.previous[self.later]
        if not len(self.later):
            raise DataError(
                f"No value of {layout.entity!r} has more than one row, so nothing is seen to "
                "grow. Check that entity= names the firms, and not the rows."
            )
        self.gaps = layout.gaps[self.later]
        positions = np.unique(layout.periods, return_inverse=True)[1]
        self._starts, self._ends = positions[self.earlier], positions[self.later]
        self._entities = layout.codes[self.later]
        levels = [] if layout.entity is None else [layout.labels[self._entities]]
        times = layout.period_labels
        levels += [times[self._starts].rename("start"), times[self._ends].rename("end")]
        self.index = pd.MultiIndex.from_arrays(levels)

    def change(self, values: Array) -> Array:
        """Of values by row, along the last axis."""
        return values[..., self.later] - values[..., self.earlier]

    def means(self, by: PairGroups) -> PairMeans:
        """``sum(n * change) / sum(n * gap)``, with ``n`` the mean sampling weight of a pair's rows.

        By time, a pair is spread evenly over its periods, so it counts at each time that it spans.
        """
        if by not in get_args(PairGroups):
            raise ValueError(f"by must be None, 'time', 'entity' or 'all', not {by!r}.")
        layout, members = self._layout, np.arange(len(self.later))
        masses = (layout.sampling_weights[self.earlier] + layout.sampling_weights[self.later]) / 2
        groups, labels = np.zeros_like(members), None
        if by == "entity":
            if layout.entity is None:
                raise ValueError(
                    "by='entity' needs a fit with entity=. For one series, use by='all'."
                )
            groups, labels = self._entities, layout.labels
        if by == "time":
            spans = self._ends - self._starts
            members, labels = np.repeat(members, spans), layout.period_labels
            steps_taken = np.arange(len(members)) - (np.cumsum(spans) - spans)[members]
            groups = self._starts[members] + 1 + steps_taken
            masses = masses / self.gaps
        present, groups = np.unique(groups, return_inverse=True)
        periods = np.bincount(groups, (masses * self.gaps)[members])
        weights = csr_array((masses[members] / periods[groups], (groups, members)))
        return PairMeans(weights, None if labels is None else labels[present])

    def notes(self, in_means: bool) -> list[str]:
        """What a period is, how gaps are counted, and which entities have no pair."""
        layout = self._layout
        unit = "per period" if in_means else "from start to end"
        notes = [f"Changes in logs, {unit}; in {layout.time!r}, {layout.describe_period()}."]
        if count := int(np.sum(self.gaps > 1)):
            treatment = (
                "Each is spread evenly over its periods."
                if in_means
                else "Their rows hold the growth over the whole gap."
            )
            notes.append(
                f"Pairs with a gap: {count:,} of {len(self.gaps):,}, up to {self.gaps.max():,} "
                f"periods apart. {treatment}"
            )
        if len(alone := layout.labels[np.bincount(layout.codes) == 1]):
            more = f" and {len(alone) - MOST_NAMED:,} more" if len(alone) > MOST_NAMED else ""
            named = ", ".join(map(str, alone[:MOST_NAMED]))
            notes.append(f"Seen once, and so in no pair: {layout.entity!r} {named}{more}.")
        if in_means and layout.sampling_weight_column is not None:
            notes.append(f"The means are weighted by {layout.sampling_weight_column!r}.")
        return notes
