"""Columns that say whose row each is."""

from __future__ import annotations

import re
from typing import cast

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import as_categories, label_key, level_name, match_labels
from pymc_regularity.base.columns import (
    missing_column,
    name_rows,
    require_present,
    single_column,
)
from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.types import Array

# A spreadsheet keeps 15 digits of a number, and saves one of 12 or more as 1.23457E+11.
KEPT_DIGITS, SHOWN_DIGITS, LONG_DIGITS = 15, 6, 12


def column_or_level(frame: pd.DataFrame, name: str, owner: str) -> pd.Series:
    """A column, or a level of the index, with no missing values."""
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


def _ids_of(frame: pd.DataFrame, name: str, owner: str) -> pd.Series:
    column = column_or_level(frame, name, owner)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if pd.api.types.is_integer_dtype(column):
        return column.astype("uint64" if len(column) and int(column.max()) >= 2**63 else "int64")
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = column.astype(str)
    require_present(text.mask(text.str.strip() == ""), owner)
    return pd.Series(as_categories(text, owner), frame.index, name=name)


def _lost_digits(ids: pd.Series) -> str:
    """A sentence on long ids that were rounded on their way here; else nothing."""
    values = ids.unique()
    if ids.dtype.kind in "iuf":
        values = values[np.abs(values) >= 10 ** (LONG_DIGITS - 1)]
        names = [level_name(value) for value in values.tolist()]
        longest = max((len(name.strip("-0")) for name in names), default=0)
        are_floats = ids.dtype.kind == "f"
        is_cut = len(names) > 5 and longest == KEPT_DIGITS < min(map(len, names))
        is_past_floats = are_floats and (np.abs(values) >= 2**53).any()
        if not (is_cut or is_past_floats or (are_floats and longest <= SHOWN_DIGITS)):
            return ""
    else:
        names = [name for name in values if re.fullmatch(r"\s*\d([.,]\d+)?[eE]\+\d+\s*", name)]
    if not names:
        return ""
    return (
        f"Ids such as {names[0]} have lost their last digits, as long numbers do in a spreadsheet "
        "or as floats, so different ids may have become one. Export them again as text, and read "
        "them with dtype=str."
    )


def _twin_numerals(ids: pd.Series) -> str:
    """A sentence on one number that is written in two ways, as after joining files."""
    spellings: dict[object, str] = {}
    for label in ids.cat.categories if ids.dtype == "category" else []:
        key = label_key(label)
        if not isinstance(key, str) and (first := spellings.setdefault(key, label)) != label:
            return f"{first!r} and {label!r} count as different. If they are one, spell them alike."
    return ""


def read_ids(frame: pd.DataFrame, name: str, owner: str = "the data") -> pd.Series:
    """Whole numbers or floats as they are; anything else as categories of text.

    It warns of ids that a spreadsheet seems to have damaged.
    """
    ids = _ids_of(frame, name, owner)
    if doubt := _lost_digits(ids) or _twin_numerals(ids):
        warn(f"Column {name!r} of {owner}: {doubt}", DataWarning)
    return ids


def why_ids_repeat(ids: pd.Series) -> str:
    """A sentence to follow a complaint of repeated rows, if the ids look damaged."""
    return f" {cause}" if (cause := _lost_digits(ids)) else ""


def _why_unknown(ids: pd.Series, unknown: Array, known: pd.Index) -> str:
    if cause := _lost_digits(ids[unknown]):
        return cause
    first = level_name(ids[unknown].iloc[0])
    for label in map(level_name, known):
        if label.casefold() == first.strip().casefold():
            return f"Did you mean {label!r} for {first!r}?"
    example = f"The first is {first!r}, and the fitted ones are like {level_name(known[0])!r}."
    return example + (" None matches: check how they are written." if unknown.all() else "")


def match_ids(frame: pd.DataFrame, known: pd.Index, owner: str) -> Array:
    """Each row's position among the ``known`` ids, which name its column; or -1, with a warning."""
    name = cast(str, known.name)
    taken_as = "taken for new entities, with no effect or earlier errors of their own"
    if not has_column_or_level(frame, name):
        warn(f"{missing_column(frame, name, owner)} All its rows are {taken_as}.", DataWarning)
        return np.full(len(frame), -1)
    ids = _ids_of(frame, name, owner)
    codes = match_labels(known, ids, owner)
    if (unknown := codes < 0).any():
        warn(
            f"Column {name!r} of {owner} matches no fitted id in {name_rows(frame.index, unknown)}."
            f" Such rows are {taken_as}. {_why_unknown(ids, unknown, known)}",
            DataWarning,
        )
    return codes
