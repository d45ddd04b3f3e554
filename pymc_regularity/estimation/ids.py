"""Columns that say whose row each is."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import as_categories
from pymc_regularity.base.columns import (
    require_present,
    single_column,
)


def column_or_level(frame: pd.DataFrame, name: str, owner: str) -> pd.Series:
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
    column = column_or_level(frame, name, owner)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if pd.api.types.is_numeric_dtype(column):
        return column.astype("int64" if pd.api.types.is_integer_dtype(column) else float)
    text = column.astype(str)
    require_present(text.mask(text.str.strip() == ""), owner)
    return pd.Series(as_categories(text, owner), frame.index, name=name)
