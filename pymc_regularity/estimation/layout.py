"""Which entity and period each row belongs to, and how much it weighs."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import level_name
from pymc_regularity.base.columns import (
    name_rows,
    read_columns,
)
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.ids import (
    has_column_or_level,
    read_ids,
    require_one_name,
)
from pymc_regularity.estimation.periods.clock import Clock
from pymc_regularity.estimation.periods.reading import read_times

NEW_ROWS = "the new rows"  # as errors call them


class NewRows(NamedTuple):
    """Rows to predict, as they relate to the fitted ones."""

    codes: Array  # of a known entity, or -1
    weights: Array
    previous: Array  # the entity's latest earlier row in the data
    gaps: Array  # periods since that row; 0 if there is none


class Layout:
    """The entities, periods and weights of a fit's rows, which also apply to any new rows.

    With no entity, all rows are one; with no time, they keep their order.

    Attributes
    ----------
    sampling_weights
        How much of the population each row stands for, with a mean of 1.
    weights
        What each row counts for in the fit: its precision times its sampling weight.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        entity: str | None = None,
        time: str | None = None,
        weights: str | None = None,
        sampling_weights: str | None = None,
    ) -> None:
        require_one_name(
            entity=entity, time=time, weights=weights, sampling_weights=sampling_weights
        )
        self.entity = entity
        self.time = time
        self.weight_column = weights
        self.sampling_weight_column = sampling_weights
        self.is_weighted = weights is not None or sampling_weights is not None
        self.rows = len(frame)
        self.columns: dict[str, pd.Series] = {}  # as they are kept with a fit
        self.codes = np.zeros(self.rows, dtype=np.int64)
        self.labels = pd.Index([0])
        if entity is not None:
            self.columns[entity] = read_ids(frame, entity)
            self.codes, labels = pd.factorize(np.asarray(self.columns[entity]), sort=True)
            self.labels = pd.Index(labels, name=entity)
        self.times = np.arange(self.rows, dtype=float)
        if time is not None:
            self.columns[time] = read_times(frame, time)
            self.clock = Clock(self.columns[time])
            self.times = self.clock.elapsed(self.columns[time])
        expansion = self._keep_weights(frame, sampling_weights)
        self.sampling_weights = expansion / expansion.mean()
        self.weights = self._keep_weights(frame, weights) * self.sampling_weights
        self.order = np.lexsort((self.times, self.codes))
        self._require_distinct(frame.index)

    def _keep_weights(self, frame: pd.DataFrame, name: str | None) -> Array:
        if name is None:
            return np.ones(self.rows)
        values = read_columns(frame, [name], [name])[:, 0]
        self.columns[name] = pd.Series(values, frame.index)
        return values

    def _require_distinct(self, index: pd.Index) -> None:
        repeated = pd.MultiIndex.from_arrays([self.codes, self.times]).duplicated(keep=False)
        if repeated.any():
            what = f"{self.entity!r} and {self.time!r}" if self.entity else repr(self.time)
            panel = "" if self.entity else " If this is a panel, name its entities with entity=."
            raise DataError(
                f"The same {what} is repeated in {name_rows(index, repeated)}. Each entity may "
                f"have one row a period: correct or drop the repeats.{panel}"
            )

    @property
    def entities(self) -> int:
        """How many there are."""
        return len(self.labels)

    @cached_property
    def previous(self) -> Array:
        """The entity's row before each row; for its first, that row itself."""
        before = np.roll(self.order, 1)
        follows = self.codes[before] == self.codes[self.order]
        follows[0] = False
        previous = np.empty(self.rows, dtype=np.int64)
        previous[self.order] = np.where(follows, before, self.order)
        return previous

    @cached_property
    def by_position(self) -> list[Array]:
        """The entities' first rows, then their second rows, and so on."""
        sorted_codes = self.codes[self.order]
        positions = np.arange(self.rows) - np.searchsorted(sorted_codes, sorted_codes)
        ends = np.cumsum(np.bincount(positions))[:-1]
        return np.split(self.order[np.argsort(positions, kind="stable")], ends)

    @cached_property
    def periods(self) -> Array:
        """Each row's, counted from the first time."""
        return (
            np.arange(self.rows)
            if self.time is None
            else self.clock.periods(self.columns[self.time])
        )

    @cached_property
    def gaps(self) -> Array:
        """Periods since the ``previous`` row; 0 for an entity's first."""
        return self.periods - self.periods[self.previous]

    def sum_by_entity(self, values: Array) -> Array:
        """Sums over the first axis, in the order of ``labels``."""
        starts = np.flatnonzero(np.diff(self.codes[self.order], prepend=-1))
        return np.add.reduceat(values[self.order], starts, axis=0)

    def varies_within(self, values: Array) -> bool:
        """Whether any entity has two different values."""
        return bool(np.any(values != values[self.previous]))

    def _codes_of(self, frame: pd.DataFrame, owner: str) -> Array:
        """The known entity of each new row, or -1."""
        if self.entity is None:
            return np.zeros(len(frame), dtype=np.int64)
        if not has_column_or_level(frame, self.entity):
            return np.full(len(frame), -1)
        known = pd.Index([level_name(label) for label in self.labels])
        given = pd.Index([level_name(label) for label in read_ids(frame, self.entity, owner)])
        return known.get_indexer(given)

    def new_rows(self, frame: pd.DataFrame, owner: str, with_history: bool = False) -> NewRows:
        """Find other rows' entities and weights; ``with_history``, also the row before each."""
        codes = self._codes_of(frame, owner)
        weights = np.ones(len(frame))
        if self.weight_column is not None:
            weights = read_columns(frame, [self.weight_column], [self.weight_column], owner)[:, 0]
        if not (with_history and has_column_or_level(frame, self.time)):
            return NewRows(codes, weights, *np.zeros((2, len(frame)), dtype=np.int64))
        periods = self.clock.periods(read_times(frame, str(self.time), owner))
        # One key sorts by entity and then by period; the row just under a new one is its latest.
        span = 2 * max(np.abs(periods).max(), self.periods.max()) + 1
        keys = (self.codes * span + self.periods)[self.order]
        found = np.searchsorted(keys, codes * span + periods) - 1
        previous = self.order[np.maximum(found, 0)]
        follows = (found >= 0) & (self.codes[previous] == codes)
        gaps = np.where(follows, periods - self.periods[previous], 0)
        return NewRows(codes, weights, previous, gaps)
