"""The calendar that dates follow, found from the steps between each entity's rows.

A calendar cuts time into cells of one length: years, quarters, weeks. With ``x`` a date's position
in such lengths, its cell is ``floor(x - cut)``. The cut is 0 where cells can begin on 1 January, or
on a Monday. It moves where that would part dates that belong together, as it would the closes of a
52-week year on 28 December and 2 January.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.types import Array

DAY = 86_400  # seconds
MONTH = 365.25 / 12 * DAY
FIRST_MONDAY = 4 * DAY  # after 1 January 1970

DRIFT = 0.2  # of a cell: a step this near to a whole number of cells is regular
MOST = 0.8  # of the steps: if so many are regular, the rest are exceptions
FEW = 0.02  # of the steps: so many faults are single entities', and do not move the common cut
SHORT_STEPS = 0.1  # of the steps: about half are under a cell when visits vary in their wave
SAME_LENGTH = 0.005  # 13 weeks fall short of a quarter by 0.0034 of it
CUTS = np.arange(48) / 48
LATE_CUT = 20.5 / 48  # just past 1 June; a later one would part June from that December
YEAR_END_SLACK = 14 * DAY  # books that close at a year's end may do so this much later


class Unit(NamedTuple):
    """A cell's length, in months or else in seconds."""

    months: int = 0
    seconds: int = 0

    @property
    def length(self) -> float:
        """In seconds, on average."""
        return self.months * MONTH + self.seconds

    def positions(self, dates: Array) -> Array:
        """Dates in cells since 1970, with the fraction. Midnight lies just inside its cell."""
        if not self.months:
            return (dates.astype(np.int64) - FIRST_MONDAY + 0.5) / self.seconds
        month = dates.astype("datetime64[M]")
        start, end = month.astype(dates.dtype), (month + np.timedelta64(1, "M")).astype(dates.dtype)
        within = ((dates - start).astype(np.int64) + 0.5) / (end - start).astype(np.int64)
        return (month.astype(np.int64) + within) / self.months

    def in_words(self, multiple: int) -> str:
        """Such as "a quarter", or "2 years"."""
        sizes = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
        if self.months:
            sizes = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
        total = multiple * (self.months or self.seconds)
        name = next(name for name, size in sizes.items() if total % size == 0)
        count = total // sizes[name]
        return f"{count} {name}s" if count > 1 else f"{'an' if name == 'hour' else 'a'} {name}"


ONE_MONTH, ONE_DAY = Unit(months=1), Unit(seconds=DAY)
UNITS = (
    *(Unit(months=months) for months in (12, 6, 4, 3, 2, 1)),
    *(Unit(seconds=days * DAY) for days in (28, 14, 7, 1)),
)


class Steps(NamedTuple):
    """Pairs of rows that follow each other in one entity."""

    earlier: Array
    later: Array

    @classmethod
    def within(cls, times: Array, entities: Array) -> Steps:
        """If no entity has two rows, the pairs are of all the distinct times."""
        order = np.lexsort((times, entities))
        follows = np.diff(entities[order]) == 0
        if follows.any():
            return cls(order[:-1][follows], order[1:][follows])
        firsts = np.unique(times, return_index=True)[1]
        return cls(firsts[:-1], firsts[1:])

    def of(self, values: Array) -> Array:
        """The change over each step."""
        return values[self.later] - values[self.earlier]


def _are_regular(lengths: Array) -> Array:
    """Which steps are near a whole number of cells."""
    return (np.abs(lengths - lengths.round()) <= DRIFT) & (lengths > 0.5)


def _miscounts(x: Array, steps: Steps, cut: float) -> Array:
    """How far the cells that each step crosses differ from its length."""
    return np.abs(steps.of(np.floor(x - cut)) - steps.of(x))


def _faults(x: Array, steps: Steps, cut: float, is_regular: bool = True) -> Array:
    """Which steps end in the cell that they began in.

    Where dates keep their place in the cell, so is one that is miscounted by nearly a whole cell.
    """
    stays = steps.of(np.floor(x - cut)) == 0
    return stays | (_miscounts(x, steps, cut) > 1 - DRIFT / 2) if is_regular else stays


def _common_cut(x: Array, steps: Steps, unit: Unit, is_regular: bool) -> float:
    """Of the cuts with about the fewest faults, the earliest that needs the fewest cells."""
    faults = np.array([_faults(x, steps, cut, is_regular).sum() for cut in CUTS])
    misrounded = [np.sum(_miscounts(x, steps, cut) > 0.5 + DRIFT / 2) for cut in CUTS]
    is_late = (CUTS >= LATE_CUT) & bool(unit.months)
    is_poor = faults > faults.min() + FEW * len(steps.later) + 1
    spans = np.floor(x.max() - CUTS) - np.floor(x.min() - CUTS)
    if not is_regular:  # visits follow no fiscal year, and may leave cells empty between waves
        spans = np.array([len(np.unique(np.floor(x - cut))) for cut in CUTS])
        is_late &= spans > spans.min()
    cut = CUTS[np.lexsort((CUTS, misrounded, faults, spans, is_late, is_poor))[0]]
    if unit.months in (1, 2) or unit.length <= DAY:
        return float(cut)
    # Leave room after the last of the dates, for new rows that drift a little further.
    phases = (x - cut) % 1
    behind, ahead = 1 - phases.max(), phases.min()
    if not unit.months:
        return float(cut + (ahead - behind) / 2)
    return float(cut + max(0, min(YEAR_END_SLACK / unit.length - behind, (ahead - behind) / 2)))


def _own_cut(x: Array, common: float) -> float:
    """For one entity's sorted positions, such as those of a firm that changes its year end.

    It is the cut without faults that moves the fewest rows, or the common one if there is none.
    """
    steps = Steps(np.arange(len(x) - 1), np.arange(1, len(x)))
    sound = [cut for cut in CUTS if not _faults(x, steps, cut).any()]
    if not sound or steps.of(x).min() < DRIFT:
        return common
    cuts = [*sound, *(cut - 1 for cut in sound)]
    return float(min(cuts, key=lambda cut: np.sum(np.floor(x - cut) != np.floor(x - common))))


class Calendar:
    """Cells of one ``unit``, placed to suit some entities' dates.

    Attributes
    ----------
    multiple
        The cells in one period: 2 for a survey in every other year.
    """

    def __init__(self, unit: Unit, dates: Array, entities: Array, steps: Steps) -> None:
        self.unit = unit
        self._steps = steps
        self._x = x = unit.positions(dates)
        is_regular = not len(steps.later) or bool(_are_regular(steps.of(x)).mean() >= MOST)
        self.cut = _common_cut(x, steps, unit, is_regular)
        self._faults = _faults(x, steps, self.cut, is_regular)
        self._entities = entities

    @cached_property
    def _cuts(self) -> Array:
        """Each entity's, and last the common one, which the code -1 of a new entity finds."""
        cuts = np.full(self._entities.max() + 2, self.cut)
        for entity in np.unique(self._entities[self._steps.later[self._faults]]):
            if len(own := np.sort(self._x[self._entities == entity])) > 1:
                cuts[entity] = _own_cut(own, self.cut)
        return cuts

    @cached_property
    def _cells(self) -> Array:
        return np.floor(self._x - self._cuts[self._entities]).astype(np.int64)

    @cached_property
    def multiple(self) -> int:
        return max(1, int(np.gcd.reduce(self._steps.of(self._cells))))

    @cached_property
    def _first_named_cell(self) -> int:
        """Dates of 1 January keep their year's name, though a few early ones moved the cut."""
        are_mostly_later = np.mean(np.floor(self._x) > self._cells) > MOST
        return int(self._cells.min() + are_mostly_later)

    @property
    def length(self) -> float:
        """Of one period, in seconds."""
        return self.multiple * self.unit.length

    def has_no_faults(self) -> bool:
        """Whether the common cut counts every step rightly."""
        return not self._faults.any()

    def holds_waves(self) -> bool:
        """Whether the dates are visits at any time within common waves.

        Then no entity is seen twice in a cell. Either many steps are shorter than a period even so,
        or the waves are so few that an entity is seen in all of them.
        """
        cells = np.floor(self._x - self.cut)
        waves = len(np.unique(cells))
        are_short = np.mean(self._steps.of(self._x) < (1 - FEW) * self.multiple) >= SHORT_STEPS
        return bool(
            np.mean(self._steps.of(cells) == 0) <= FEW
            and len(np.unique(self._x)) >= 2 * waves
            and (are_short or waves <= np.bincount(self._entities).max())
        )

    def _count(self, cells: Array) -> Array:
        """Periods since the first. A cell between two periods has a fraction."""
        origin = self._cells.min()
        periods, rest = np.divmod(cells - origin, self.multiple)
        is_seen = np.isin(rest, (self._cells - origin) % self.multiple)
        return np.where(is_seen, periods, periods + 0.5)

    def periods(self, dates: Array, entities: Array) -> Array:
        """Since the first, as floats: a date between two periods has a fraction."""
        return self._count(np.floor(self.unit.positions(dates) - self._cuts[entities]))

    def periods_of_years(self, years: Array) -> Array:
        """The same for years given by number, in a calendar of years."""
        return self._count(years - 1970 - self._first_named_cell + self._cells.min())

    def names(self, periods: Array) -> list[int | str]:
        """Years as numbers, ``2001H1``, ``2001Q1``, ``2001-03``, or else a period's first day."""
        cells = self._first_named_cell + periods * self.multiple
        if not self.unit.months:
            rows = pd.Series(self._x).groupby((self._cells - self._cells.min()) // self.multiple)
            seconds = rows.min().loc[periods].to_numpy() * self.unit.seconds + FIRST_MONDAY
            precision = "s" if self.length < DAY else "D"
            return [str(np.datetime64(int(s), "s").astype(f"M8[{precision}]")) for s in seconds]
        years, months = np.divmod(cells * self.unit.months + 12 * 1970, 12)
        if self.unit.months == 12:
            return years.tolist()
        letter = {6: "H", 3: "Q"}.get(self.unit.months)
        return [
            f"{year}{letter}{month // self.unit.months + 1}" if letter else f"{year}-{month + 1:02}"
            for year, month in zip(years, months, strict=True)
        ]

    def in_words(self) -> str:
        """One period, such as "a quarter"."""
        return self.unit.in_words(self.multiple)


def _common_step(steps: Array) -> int:
    """The whole steps' common divisor, if more than a few are of that length; else 0."""
    divisor = int(np.gcd.reduce(steps))
    return divisor if np.mean(steps == divisor) > 1 - MOST else 0


def _exact_months(dates: Array, steps: Steps) -> int:
    """The common step in months, if each entity keeps to a day of the month or to its end."""
    index = pd.DatetimeIndex(dates)
    days, at_end = index.day.to_numpy(), np.asarray(index.is_month_end)
    keeps_day = (steps.of(days) == 0) | (at_end[steps.earlier] & at_end[steps.later])
    months = steps.of(dates.astype("datetime64[M]").astype(np.int64))
    return _common_step(months) if keeps_day.all() and months.all() else 0


def _suits(seconds: Array, unit: Unit) -> bool:
    """Whether most steps are near a whole number of cells."""
    cells = seconds / unit.length
    near = _are_regular(cells)
    if near.mean() < MOST:
        return False
    # Steps of four weeks are near a month too, but on average they fall short of it.
    return unit != ONE_MONTH or seconds[near].sum() / cells[near].round().sum() > 29 * DAY


def find_calendar(dates: Array, entities: Array) -> Calendar:
    """The calendar of ``datetime64[s]`` dates: that of exact steps, or the longest that they suit.

    Dates that suit none are counted in days, or in less if an entity has two rows in a day.
    """
    steps = Steps.within(dates, entities)
    seconds = steps.of(dates.astype(np.int64))

    def calendar_of(unit: Unit) -> Calendar:
        return Calendar(unit, dates, entities, steps)

    if not seconds.any():
        return calendar_of(ONE_DAY)
    if months := _exact_months(dates, steps):
        return calendar_of(Unit(months=int(np.gcd(months, 12))))
    if exact := _common_step(seconds):
        alike = (unit for unit in UNITS if abs(exact / unit.length - 1) < SAME_LENGTH)
        named = (calendar for calendar in map(calendar_of, alike) if calendar.has_no_faults())
        return next(named, None) or calendar_of(Unit(seconds=exact))
    for unit in UNITS:
        if _suits(seconds, unit):
            return calendar_of(unit)
        may_hold_waves = unit.months and np.median(seconds) > MOST * unit.length
        if may_hold_waves and (calendar := calendar_of(unit)).holds_waves():
            return calendar
    if steps.of(dates.astype("datetime64[D]").astype(np.int64)).all():
        return calendar_of(ONE_DAY)
    return calendar_of(Unit(seconds=int(np.gcd.reduce(seconds))))
