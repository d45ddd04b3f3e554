"""Which entity and period each row belongs to, and how much it weighs."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import match_labels
from pymc_regularity.base.columns import missing_column, name_rows, read_columns
from pymc_regularity.base.errors import DataError, DataWarning, warn
from pymc_regularity.base.types import Array, Record
from pymc_regularity.estimation.ids import (
    column_or_level,
    has_column_or_level,
    match_ids,
    read_ids,
    require_one_name,
    why_ids_repeat,
)
from pymc_regularity.estimation.periods.clock import Clock
from pymc_regularity.estimation.periods.reading import read_times
from pymc_regularity.estimation.periods.released import AS_RELEASED, ReleasedClock

NEW_ROWS = "the new rows"  # as errors call them


class NewRows(NamedTuple):
    """Rows to predict, as they relate to the fitted ones."""

    codes: Array  # of a known entity, or -1
    weights: Array
    previous: Array  # the entity's latest earlier row in the data
    gaps: Array  # periods since that row; 0 if there is none


class Layout:
    """The entities, periods and weights of a fit's rows, which also apply to any new rows.

    With no entity, all rows are one; with no time, they keep their order. The ``time`` of a fit
    from an older file is ``{AS_RELEASED: name}``, and is read as it was then.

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
        time: str | Record | None = None,
        weights: str | None = None,
        sampling_weights: str | None = None,
    ) -> None:
        clock_kind = Clock
        if isinstance(time, dict):
            clock_kind, time = ReleasedClock, cast(str, time[AS_RELEASED])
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
        moments = np.arange(self.rows)
        if time is not None:
            self.columns[time] = read_times(frame, time)
            self.clock = clock_kind(self.columns[time], self.codes)
            moments = self.clock.moments
        expansion = self._keep_weights(frame, sampling_weights)
        self.sampling_weights = expansion / expansion.mean()
        self.weights = self._keep_weights(frame, weights) * self.sampling_weights
        self.order = np.lexsort((moments, self.codes))
        self._require_distinct(frame.index, moments)

    def _keep_weights(self, frame: pd.DataFrame, name: str | None) -> Array:
        if name is None:
            return np.ones(self.rows)
        values = read_columns(frame, [name], [name])[:, 0]
        self.columns[name] = pd.Series(values, frame.index)
        return values

    def _require_distinct(self, index: pd.Index, moments: Array) -> None:
        repeated = pd.MultiIndex.from_arrays([self.codes, moments]).duplicated(keep=False)
        if repeated.any():
            what = f"{self.entity!r} and {self.time!r}" if self.entity else repr(self.time)
            cause = " If this is a panel, name its entities with entity=."
            if self.entity is not None:
                cause = why_ids_repeat(self.columns[self.entity]) or (
                    f" If {self.entity!r} only groups several firms or households, give it as "
                    "cluster= instead."
                )
            raise DataError(
                f"The same {what} is repeated in {name_rows(index, repeated)}. Each entity may "
                f"have one row a period: correct or drop the repeats.{cause}"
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
        """Each row's, counted from 0 on a scale that is common to all entities.

        A time that has two readings is refused here, and so only by a model that needs periods.
        """
        return np.arange(self.rows) if self.time is None else self.clock.periods

    @property
    def has_periods(self) -> bool:
        """Whether there is a time that can be counted in periods."""
        try:
            return self.time is not None and len(self.periods) > 0
        except DataError:
            return False

    @cached_property
    def period_labels(self) -> pd.Index:
        """A name for each of ``np.unique(periods)``, such as 2001 or ``"2001Q1"``."""
        return pd.RangeIndex(self.rows) if self.time is None else self.clock.labels()

    @cached_property
    def times(self) -> Array:
        """Since the first time: for plain numbers in their own units, and else in periods."""
        return np.arange(self.rows, dtype=float) if self.time is None else self.clock.elapsed

    def describe_period(self, of_times: bool = False) -> str:
        """Such as "one period is a quarter"; ``of_times``, for one unit of ``times``."""
        return f"one period is {'a row' if self.time is None else self.clock.in_words(of_times)}"

    @cached_property
    def gaps(self) -> Array:
        """Periods since the ``previous`` row; 0 for an entity's first."""
        return self.periods - self.periods[self.previous]

    def doubts_of_rho(self) -> list[str]:
        """Errors ``k`` periods apart show only ``rho**k``, which for even ``k`` has no sign."""
        gaps = self.gaps[self.gaps > 0]
        if not len(gaps) or gaps.min() == 1:
            return []
        told = "say little of" if (gaps % 2).any() else "cannot tell"
        return [
            f"No two rows of an entity are one period apart in {self.time!r}, where "
            f"{self.describe_period()}: the nearest are {gaps.min():,} apart. So the data {told} "
            "the sign of rho, which is per period. If such rows are consecutive, number the "
            "periods 1, 2, 3."
        ]

    def sum_by_entity(self, values: Array) -> Array:
        """Sums over the first axis, in the order of ``labels``."""
        starts = np.flatnonzero(np.diff(self.codes[self.order], prepend=-1))
        return np.add.reduceat(values[self.order], starts, axis=0)

    def varies_within(self, values: Array) -> bool:
        """Whether any entity has two different values."""
        return bool(np.any(values != values[self.previous]))

    def entities_of(self, frame: pd.DataFrame, owner: str) -> Array:
        """Each new row's position in ``labels``, or -1. It warns of any that it cannot find."""
        if self.entity is None:
            return np.zeros(len(frame), dtype=np.int64)
        return match_ids(frame, self.labels, owner)

    def entities_if_known(self, frame: pd.DataFrame, owner: str) -> Array:
        """The same with no complaint, where an entity serves only to find its own year end."""
        if self.entity is None:
            return np.zeros(len(frame), dtype=np.int64)
        try:
            return match_labels(self.labels, column_or_level(frame, self.entity, owner), owner)
        except DataError:
            return np.full(len(frame), -1)

    def periods_of(self, frame: pd.DataFrame, owner: str) -> Array:
        """New rows' periods, on the scale of ``periods``. They need not be among the fitted."""
        return self.clock.periods_of(frame, self.entities_if_known(frame, owner), owner)

    def times_of(self, frame: pd.DataFrame, owner: str) -> Array:
        """New rows' times, on the scale of ``times``."""
        return self.clock.elapsed_of(frame, self.entities_if_known(frame, owner), owner)

    def new_rows(
        self,
        frame: pd.DataFrame,
        owner: str,
        with_history: bool = False,
        with_effects: bool = False,
    ) -> NewRows:
        """Find other rows' entities and weights; ``with_history``, also the row before each.

        With history or effects a row's entity matters, so one that is not found is reported.
        """
        find = self.entities_of if with_history or with_effects else self.entities_if_known
        codes = find(frame, owner)
        weights = np.ones(len(frame))
        if self.weight_column is not None:
            weights = read_columns(frame, [self.weight_column], [self.weight_column], owner)[:, 0]
        without_history = NewRows(codes, weights, *np.zeros((2, len(frame)), dtype=np.int64))
        if not with_history or self.time is None or (codes < 0).all():
            return without_history
        if not has_column_or_level(frame, self.time):
            warn(
                f"{missing_column(frame, self.time, owner)} So no earlier error is carried "
                "forward to its rows.",
                DataWarning,
            )
            return without_history
        periods = self.clock.periods_of(frame, codes, owner)
        # One key sorts by entity and then by period; the row just under a new one is its latest.
        span = 2 * max(np.abs(periods).max(), self.periods.max()) + 1
        keys = (self.codes * span + self.periods)[self.order]
        found = np.searchsorted(keys, codes * span + periods) - 1
        previous = self.order[np.maximum(found, 0)]
        follows = (found >= 0) & (self.codes[previous] == codes)
        gaps = np.where(follows, periods - self.periods[previous], 0)
        return NewRows(codes, weights, previous, gaps)
