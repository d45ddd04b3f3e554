"""A column of times, in one of the few types that a fit keeps; and the ways to read its values."""

from __future__ import annotations

from datetime import date
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import level_name
from pymc_regularity.base.columns import name_rows, read_columns, require_present
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.ids import column_or_level
from pymc_regularity.estimation.periods.spellings import (
    NUMBERS,
    Spelling,
    code_spellings,
    numbered_spellings,
    text_spellings,
)

_Time: TypeAlias = date | pd.Period | np.datetime64
_Number: TypeAlias = Real | Decimal
IN_ORDER = "labels in their order"  # the words of a spelling by position


def _wall_time(value: _Time) -> pd.Timestamp:
    if isinstance(value, pd.Period):
        return value.start_time
    return pd.Timestamp(value).tz_localize(None)


def read_times(frame: pd.DataFrame, name: str, owner: str = "the data") -> pd.Series:
    """Floats, dates with no time zone, or categories of text, which keep any order."""
    column = column_or_level(frame, name, owner)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if column.cat.ordered and not all(isinstance(level, _Time | _Number) for level in levels):
            return column.cat.rename_categories(level_name)
        column = pd.Series(levels.take(column.cat.codes.to_numpy()), frame.index, name=name)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        return column.dt.tz_localize(None)
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(object)
        if all(isinstance(value, _Time) for value in column):
            return pd.Series([_wall_time(value) for value in column], frame.index, name=name)
        if not all(isinstance(value, _Number) for value in column):
            text = column.map(level_name)
            require_present(text.mask(text.str.strip() == ""), owner)
            return text.astype("category")
    numbers = read_columns(column.to_frame(name), [name], owner=owner)[:, 0]
    return pd.Series(numbers, frame.index, name=name)


def is_text(times: pd.Series) -> bool:
    """Whether ``read_times`` found text."""
    return isinstance(times.dtype, pd.CategoricalDtype)


def is_ordered_text(times: pd.Series) -> bool:
    """Whether that text has an order of the user's own."""
    return is_text(times) and bool(times.cat.ordered)


def spelt_as(spelling: Spelling, times: pd.Series) -> Array:
    """Each row's number, or its date as ``datetime64[s]``. Dates need no spelling."""
    if times.dtype.kind == "M":
        return times.to_numpy().astype("datetime64[s]")
    if spelling is NUMBERS and not is_text(times):
        return times.to_numpy()
    codes, values = pd.factorize(times)
    return spelling(values)[codes]


def _position(positions: dict[str, int], label: object) -> float:
    if label not in positions:
        raise ValueError(label)
    return float(positions[str(label)])


def by_position(times: pd.Series) -> Spelling:
    """Ordered text, with each level one period after the last, whether it occurs or not."""
    positions = {label: j for j, label in enumerate(times.cat.categories)}
    return Spelling(IN_ORDER, partial(_position, positions))


def _spellings_of_text(labels: list[str]) -> list[Spelling]:
    if all(map(NUMBERS.suits, labels)):
        numbers = NUMBERS(labels)
        are_distinct = len(np.unique(numbers)) == len(labels)  # unlike 2001.1 and 2001.10
        found = [] if are_distinct else text_spellings(labels)
        return found or code_spellings(numbers.tolist()) or [NUMBERS]
    return text_spellings(labels) or numbered_spellings(labels)


def _unreadable(times: pd.Series, labels: list[str], owner: str) -> DataError:
    """Names the values that the spelling of most of them cannot read."""
    sample = labels[:: 1 + len(labels) // 20]
    tried = [spelling for label in sample for spelling in _spellings_of_text([label])]
    best = max(tried, key=lambda spelling: sum(map(spelling.suits, labels)), default=NUMBERS)
    odd = [label for label in labels if not best.suits(label)] or labels
    usual = next((label for label in labels if label not in odd[:1] and best.suits(label)), None)
    fault = f"is not written like {usual!r}" if usual else "is no time that can be read"
    return DataError(
        f"Column {times.name!r} of {owner} holds {odd[0]!r} in "
        f"{name_rows(times.index, (times == odd[0]).to_numpy())}, which {fault}. Write all the "
        "times in one way, such as 2001, '2001Q1' or '2001-12-31'; or put labels in order with "
        "pandas.Categorical(column, categories, ordered=True)."
    )


def spellings_of(times: pd.Series, owner: str = "the data") -> list[Spelling]:
    """Every way to read what ``read_times`` gave. Refuses text that has none."""
    if times.dtype.kind == "M":
        return [NUMBERS]
    if not is_text(times):
        return code_spellings(np.unique(times).tolist()) or [NUMBERS]
    labels = list(times.cat.remove_unused_categories().cat.categories)
    found = _spellings_of_text(labels)
    if not is_ordered_text(times):
        if not found:
            raise _unreadable(times, labels, owner)
        return found
    # An alphabetical order may be pandas's own, so only another can overrule what labels say.
    distinct = [each for each in found if len(np.unique(each(labels))) == len(labels)]
    rising = [each for each in distinct if (np.diff(each(labels).astype(float)) > 0).all()]
    return (distinct if labels == sorted(labels) else rising) or [by_position(times)]
