"""Time as it was read when files of format versions 1 and 2 were saved.

Their draws of ``rho`` and ``eta`` belong to that reading. It took every number as it stood, ordered
text by position, and for one period the longest step that all entities' times lay on.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.periods.calendars import Calendar, Unit
from pymc_regularity.estimation.periods.clock import Clock, Reading
from pymc_regularity.estimation.periods.grid import Grid
from pymc_regularity.estimation.periods.reading import by_position, is_ordered_text, spelt_as
from pymc_regularity.estimation.periods.spellings import NUMBERS, YEARS, Spelling

AS_RELEASED = "as_released"  # the key under which such a fit's settings hold its time's name


class _DateGrid(Grid):
    """Dates as seconds; or as months, if they are all about a month or more apart."""

    def __init__(self, dates: Array) -> None:
        self._in_months = not (np.diff(np.unique(dates)) < np.timedelta64(27, "D")).any()
        super().__init__(self._numbers(dates))

    def _numbers(self, dates: Array) -> Array:
        return dates.astype("datetime64[M]" if self._in_months else "datetime64[s]").astype(float)

    def periods(self, numbers: Array, entities: Array | None = None) -> Array:
        return super().periods(self._numbers(numbers))

    def in_words(self, length: float | None = None) -> str:
        return (Unit(months=1) if self._in_months else Unit(seconds=1)).in_words(int(self.length))


class ReleasedClock(Clock):
    """Counts the periods of a fit that was loaded from such a file."""

    def _find_spellings(self) -> list[Spelling]:
        return [by_position(self._times) if is_ordered_text(self._times) else NUMBERS]

    def _read(self, spelling: Spelling) -> Reading:
        values = spelt_as(spelling, self._times)
        grid = _DateGrid(values) if values.dtype.kind == "M" else Grid(values)
        return Reading(spelling, grid, grid.periods(values))

    @property
    def _keeps_units(self) -> bool:
        return self._times.dtype.kind != "M"

    def _new_times(self, frame: pd.DataFrame, owner: str) -> pd.Series:
        """Those files kept the positions of ordered text, and not its labels."""
        times = super()._new_times(frame, owner)
        may_be_positions = self._times.dtype.kind == "f" and self._times.max() < YEARS.start
        if may_be_positions and is_ordered_text(times):
            return times.cat.codes.astype(float)
        return times

    def _on_scale(self, scale: Grid | Calendar, values: Array, entities: Array) -> Array | None:
        is_alike = (values.dtype.kind == "M") == isinstance(scale, _DateGrid)
        return scale.periods(values, entities) if is_alike else None
