"""Counting the periods of a column of times, and of new rows on the same scale."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import level_name
from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataError, DataWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.ids import column_or_level
from pymc_regularity.estimation.periods.calendars import DAY, Calendar, Steps, find_calendar
from pymc_regularity.estimation.periods.grid import Grid
from pymc_regularity.estimation.periods.reading import (
    IN_ORDER,
    by_position,
    is_ordered_text,
    is_text,
    read_times,
    spellings_of,
    spelt_as,
)
from pymc_regularity.estimation.periods.spellings import (
    COUNTED_DAYS,
    DATE_ORDERS,
    DECIMAL_YEARS,
    NUMBERS,
    YEARS,
    Spelling,
)

OFF_GRID = 0.05  # of a period; a month written as 1975.083 is off by 0.004
# A new time is suspect if it lies this many periods from the data, and this many times their span.
FAR_PERIODS, FAR_SPANS = 50, 5
LONG_JUMP = 40  # usual steps
NUMBER_THEM = "Number the periods 1, 2, 3, skipping any gaps."


class Reading(NamedTuple):
    """One way to count a column's periods."""

    spelling: Spelling
    scale: Grid | Calendar
    periods: Array  # of the fitted rows, as floats


def _is_whole(periods: Array) -> Array:
    return np.abs(periods - periods.round()) <= OFF_GRID


def _shown(times: pd.Series, row: int) -> str:
    value = times.iloc[row]
    return repr(value) if is_text(times) else level_name(value).removesuffix(" 00:00:00")


class Clock:
    """Turns times into whole periods that are common to all entities.

    Only the order of the rows is settled at once. A calendar is sought, and a time with two
    readings refused, when periods are first asked for.

    Attributes
    ----------
    moments
        Numbers that put the fitted rows in order.
    """

    def __init__(self, times: pd.Series, entities: Array) -> None:
        self.name = cast(str, times.name)
        self._times = times
        self._entities = entities
        self._spellings = self._find_spellings()
        orders = [
            np.unique(spelt_as(each, times), return_inverse=True)[1] for each in self._spellings
        ]
        self.moments: Array = orders[0]
        if any((order != orders[0]).any() for order in orders):
            is_ordered = is_ordered_text(times)
            self.moments = times.cat.codes.to_numpy() if is_ordered else self._readings[0].periods

    # The fitted rows

    def _find_spellings(self) -> list[Spelling]:
        return spellings_of(self._times)

    def _read(self, spelling: Spelling) -> Reading:
        values = spelt_as(spelling, self._times)
        scale = find_calendar(values, self._entities) if values.dtype.kind == "M" else Grid(values)
        reading = Reading(spelling, scale, scale.periods(values, self._entities))
        is_plain = spelling is NUMBERS and isinstance(scale, Grid)
        return (self._as_dates(values, reading) if is_plain else None) or reading

    def _as_dates(self, numbers: Array, plain: Reading) -> Reading | None:
        """Numbers are dates if they can be, and as such follow a calendar that they lack."""
        gaps = Steps.within(numbers, self._entities).of(plain.periods)
        is_even = bool(_is_whole(plain.periods).all() and (gaps.round() == 1).any())
        ends = numbers.min(), numbers.max()
        has_fractions = bool((numbers % 1).any())
        if all(map(COUNTED_DAYS.suits, ends)):
            dated = self._read(COUNTED_DAYS)
        elif has_fractions and not is_even and all(map(DECIMAL_YEARS.suits, ends)):
            dated = self._read(DECIMAL_YEARS)
        else:
            return None
        assert isinstance(dated.scale, Calendar)
        unit = dated.scale.unit
        in_weeks = dated.spelling is COUNTED_DAYS and unit.seconds % (7 * DAY) == 0
        return dated if unit.months or (in_weeks and not is_even) else None

    @cached_property
    def _readings(self) -> list[Reading]:
        """All of them, with the longest period first. They agree on every row's period."""
        readings = sorted(map(self._read, self._spellings), key=lambda each: -each.scale.length)
        for other in readings[1:]:
            if (differs := other.periods != readings[0].periods).any():
                raise self._two_readings(self._times, readings[0], other, differs, "the data")
        return readings

    def _two_readings(
        self, times: pd.Series, one: Reading, other: Reading, differs: Array, owner: str
    ) -> DataError:
        words = one.spelling.words, other.spelling.words
        way_out = f"Write the times like '2001Q1', '2001H1' or '2001-03'. Or: {NUMBER_THEM}"
        if words[0] in DATE_ORDERS.values():
            way_out = "Say which, with pandas.to_datetime(column, format='%d/%m/%Y') or the like."
        row = int(differs.argmax())
        return DataError(
            f"Column {self.name!r} of {owner} can be read as {words[0]} or as {words[1]}, and the "
            f"two give different periods, as for {_shown(times, row)} in row {times.index[row]}. "
            f"{way_out}"
        )

    def _whole(self, periods: Array, index: pd.Index) -> Array:
        if (off := ~_is_whole(periods)).any():
            raise DataError(
                f"Column {self.name!r} is not a whole number of periods in "
                f"{name_rows(index, off)}, where one period is {self.in_words()}. {NUMBER_THEM}"
            )
        return periods.round().astype(np.int64)

    @cached_property
    def periods(self) -> Array:
        """Each fitted row's, from 0. Refuses two rows of an entity in one period."""
        index = self._times.index
        periods = self._whole(self._readings[0].periods, index)
        shared = pd.MultiIndex.from_arrays([self._entities, periods]).duplicated(keep=False)
        if shared.any():
            raise DataError(
                f"Column {self.name!r} has two readings. By most of its steps one period is "
                f"{self.in_words()}, but then an entity has two rows in one period, in "
                f"{name_rows(index, shared)}. By those rows the period is shorter, and nearly "
                f"every step is a gap. Correct, merge or drop those rows. Or: {NUMBER_THEM}"
            )
        return periods

    @property
    def _keeps_units(self) -> bool:
        """Whether the times are plain numbers, in whose own units a rate is given."""
        spelling, scale, _ = self._readings[0]
        return isinstance(scale, Grid) or spelling is DECIMAL_YEARS

    def _in_units(self, periods: Array, times: pd.Series) -> Array:
        scale = self._readings[0].scale
        if isinstance(scale, Grid):
            return periods * scale.length
        return spelt_as(NUMBERS, times) - spelt_as(NUMBERS, self._times).min()

    @property
    def elapsed(self) -> Array:
        """Since the first time: for plain numbers in their own units, and else in periods."""
        if not self._keeps_units:
            return self.periods.astype(float)
        spelling = self._readings[0].spelling
        numbers = spelt_as(NUMBERS if spelling is DECIMAL_YEARS else spelling, self._times)
        return numbers - numbers.min()

    def in_words(self, of_elapsed: bool = False) -> str:
        """What one period is; or, ``of_elapsed``, what one of its units is."""
        spelling, scale, _ = self._readings[0]
        if spelling.words == IN_ORDER:
            count = 1 if of_elapsed else scale.length
            return "one label" if count == 1 else f"{count:g} labels"
        if of_elapsed and self._keeps_units:
            return scale.in_words(1) if isinstance(scale, Grid) else "a year"
        is_decoded = not is_text(self._times) and spelling.words
        return scale.in_words() + (f", read as {spelling.words}" if is_decoded else "")

    def doubts(self) -> list[str]:
        """Plain numbers that jump by far more than their usual step may be a code."""
        spelling, scale, periods = self._readings[0]
        distinct, rows = np.unique(periods, return_index=True)
        steps = np.diff(distinct)
        if spelling is not NUMBERS or not isinstance(scale, Grid) or len(steps) < 2:
            return []
        if steps.max() <= LONG_JUMP * np.median(steps):
            return []
        before, after = (_shown(self._times, rows[steps.argmax() + j]) for j in (0, 1))
        return [
            f"Column {self.name!r} jumps from {before} to {after}, which counts as "
            f"{steps.max():,.0f} periods. If its numbers are codes, or two ways of writing time, "
            f"that is wrong. {NUMBER_THEM}"
        ]

    def labels(self) -> pd.Index:
        """For each period that occurs, in order: the user's own value, or the calendar's name."""
        spelling, scale, _ = self._readings[0]
        order = np.lexsort((self.moments, self.periods))
        periods, firsts = np.unique(self.periods[order], return_index=True)
        own = np.asarray(self._times)[order[firsts]]
        needs_name = own.dtype.kind == "M" or self._times.nunique() > len(periods)
        # Programs count days from different years, so those counts have no certain date.
        if isinstance(scale, Calendar) and needs_name and spelling is not COUNTED_DAYS:
            return pd.Index(scale.names(periods), name=self.name)
        are_whole = own.dtype.kind == "f" and not (own % 1).any()
        return pd.Index(own.astype(np.int64) if are_whole else own, name=self.name)

    # New rows

    def _new_times(self, frame: pd.DataFrame, owner: str) -> pd.Series:
        column = column_or_level(frame, self.name, owner)
        scale = self._readings[0].scale
        if (
            isinstance(column.dtype, pd.PeriodDtype)
            and isinstance(scale, Calendar)
            and scale.cut > 0
        ):
            # Its first day would be taken for a late close of the period before.
            return column.dt.start_time + (column.dt.end_time - column.dt.start_time) / 2
        return read_times(frame, self.name, owner)

    def _other_spellings(self, times: pd.Series, owner: str) -> list[Spelling]:
        """For new rows that are not written as the fitted ones were."""
        if self._readings[0].spelling.words == IN_ORDER:
            known = list(self._times.cat.categories)
            extends = is_ordered_text(times) and list(times.cat.categories[: len(known)]) == known
            return [by_position(times)] if extends else []
        found = [each for each in spellings_of(times, owner) if each.words != IN_ORDER]
        may_be_days = found == [NUMBERS] and isinstance(self._readings[0].scale, Calendar)
        if may_be_days and all(map(COUNTED_DAYS.suits, times.unique())):
            return [COUNTED_DAYS]
        return found

    def _on_scale(self, scale: Grid | Calendar, values: Array, entities: Array) -> Array | None:
        """None if only one of these and the fitted times are dates, and the others no years."""
        if (values.dtype.kind == "M") == isinstance(scale, Calendar):
            return scale.periods(values, entities)
        if isinstance(scale, Calendar) and scale.unit.months == 12 and np.isin(values, YEARS).all():
            return scale.periods_of_years(values)
        if isinstance(scale, Grid) and scale.counts_years:
            return scale.periods(1970 + values.astype("datetime64[Y]").astype(float))
        return None

    def _new_readings(self, times: pd.Series, entities: Array, owner: str) -> list[Reading]:
        """By the fit's own spellings if any suits, and else by those of the new rows."""
        are_dates = times.dtype.kind == "M"
        pairs = [
            (each.spelling, each.scale)
            for each in self._readings
            if are_dates
            or (self._times.dtype.kind != "M" and all(map(each.spelling.suits, times.unique())))
        ]
        pairs = pairs or [(s, self._readings[0].scale) for s in self._other_spellings(times, owner)]
        return [
            Reading(spelling, scale, periods)
            for spelling, scale in pairs[: 1 if are_dates else None]
            if (periods := self._on_scale(scale, spelt_as(spelling, times), entities)) is not None
        ]

    def _locate(self, times: pd.Series, entities: Array, owner: str) -> Array:
        """New rows' periods, as floats."""
        readings = self._new_readings(times, entities, owner)
        if not readings:
            spelling = self._readings[0].spelling
            row = 0 if times.dtype.kind == "M" else int(np.argmin(list(map(spelling.suits, times))))
            advice = "Write them as in the data."
            if spelling.words == IN_ORDER:
                advice = "To add a period, give ordered categories: the fitted ones, and then it."
            raise DataError(
                f"Column {self.name!r} of {owner} holds {_shown(times, row)} in row "
                f"{times.index[row]}, which has no place among the fitted times, such as "
                f"{_shown(self._times, 0)}. {advice}"
            )
        periods = readings[0].periods
        for other in readings[1:]:
            if (differs := other.periods != periods).any():
                raise self._two_readings(times, readings[0], other, differs, owner)
        span = self._readings[0].periods.max()
        if (far := np.maximum(-periods, periods - span) > max(FAR_PERIODS, FAR_SPANS * span)).any():
            first, last = (
                _shown(self._times, int(f(self.moments))) for f in (np.argmin, np.argmax)
            )
            warn(
                f"Column {self.name!r} of {owner} lies far from the fitted times, {first} to "
                f"{last}, in {name_rows(times.index, far)}: the first is "
                f"{_shown(times, int(far.argmax()))}. Check that time is counted as in the data.",
                DataWarning,
            )
        return periods

    def periods_of(self, frame: pd.DataFrame, entities: Array, owner: str) -> Array:
        """As ``periods``, for new rows of these entities; -1 is one that was not fitted."""
        return self._whole(
            self._locate(self._new_times(frame, owner), entities, owner), frame.index
        )

    def elapsed_of(self, frame: pd.DataFrame, entities: Array, owner: str) -> Array:
        """As ``elapsed``, for new rows. They may lie between two periods."""
        times = self._new_times(frame, owner)
        periods = self._locate(times, entities, owner)
        return self._in_units(periods, times) if self._keeps_units else periods
