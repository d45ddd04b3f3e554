"""Which entity and period each row belongs to, and how much it weighs."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import as_categories, level_name
from pymc_regularity.base.columns import (
    name_rows,
    read_columns,
    require_numeric,
    require_present,
    single_column,
)
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array

NEW_ROWS = "the new rows"  # as errors call them
OFF_GRID = 0.05  # of a period; a month written as 1975.083 is off by 0.004


def _column_or_level(frame: pd.DataFrame, name: str, owner: str) -> pd.Series:
    if name not in frame and name in frame.index.names:
        column = pd.Series(frame.index.get_level_values(name), frame.index, name=name)
    else:
        column = single_column(frame, name, owner)
    require_present(column, owner)
    return column


def require_one_name(**names: str | None) -> None:
    """Refuse arguments that hold a column's values, or several names."""
    for role, name in names.items():
        if name is not None and np.ndim(name):
            raise TypeError(f"{role}= takes the name of one column, not its values or a list.")


def has_column_or_level(frame: pd.DataFrame, name: str | None) -> bool:
    """Whether a frame has a column, or a level of its index, of this name."""
    return name is not None and (name in frame or name in frame.index.names)


def read_ids(frame: pd.DataFrame, name: str, owner: str = "the data") -> pd.Series:
    """Whole numbers or floats as they are; anything else as categories of text."""
    column = _column_or_level(frame, name, owner)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if pd.api.types.is_numeric_dtype(column):
        return column.astype("int64" if pd.api.types.is_integer_dtype(column) else float)
    text = column.astype(str)
    require_present(text.mask(text.str.strip() == ""), owner)
    return pd.Series(as_categories(text, owner), frame.index, name=name)


def read_times(frame: pd.DataFrame, name: str, owner: str = "the data") -> pd.Series:
    """Floats, or dates with no time zone."""
    column = _column_or_level(frame, name, owner)
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = column.cat.categories.dtype
        is_text = not pd.api.types.is_numeric_dtype(kind) and pd.api.types.is_string_dtype(kind)
        column = (
            column.cat.codes.rename(name) if is_text and column.cat.ordered else column.astype(kind)
        )
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None)
    try:
        require_numeric(column, owner)
    except DataError as error:
        raise DataError(f"{error} For dates, use pandas.to_datetime.") from None
    return pd.Series(
        read_columns(column.to_frame(), [name], owner=owner)[:, 0], frame.index, name=name
    )


class Clock:
    """Turns times into whole periods. One period is the longest step that all times lie on."""

    def __init__(self, times: pd.Series) -> None:
        self.name = times.name
        self.are_dates = pd.api.types.is_datetime64_any_dtype(times)
        # Months differ in length, so dates that are about a month or more apart count in months.
        self._in_months = (
            self.are_dates and not (np.diff(np.unique(times)) < np.timedelta64(27, "D")).any()
        )
        distinct = np.unique(self._numbers(times))
        self.origin = distinct[0]
        steps = np.diff(distinct)
        if not len(steps):
            self.step = 1.0
        elif np.all(steps % 1 == 0):
            self.step = float(np.gcd.reduce(steps.astype(np.int64)))
        else:
            self.step = float(steps.sum() / np.round(steps / steps.min()).sum())

    def _numbers(self, times: pd.Series) -> Array:
        if pd.api.types.is_datetime64_any_dtype(times) != self.are_dates:
            raise DataError(f"Column {self.name!r} must hold dates in all the data or in none.")
        if self._in_months:
            return (12 * times.dt.year + times.dt.month).to_numpy(dtype=float)
        if self.are_dates:
            return times.to_numpy().astype("datetime64[s]").astype(float)
        return times.to_numpy(dtype=float)

    def elapsed(self, times: pd.Series) -> Array:
        """Since the first time: in the column's own units, or for dates in periods."""
        return (self._numbers(times) - self.origin) / (self.step if self.are_dates else 1.0)

    def periods(self, times: pd.Series) -> Array:
        """Whole periods since the first time. Refuses a time that lies between two."""
        exact = (self._numbers(times) - self.origin) / self.step
        if (off := np.abs(exact - exact.round()) > OFF_GRID).any():
            raise DataError(
                f"Column {self.name!r} is not a whole number of periods of {self.step:g} in "
                f"{name_rows(times.index, off)}. Number the periods 1, 2, 3, skipping any gaps."
            )
        return exact.round().astype(np.int64)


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
