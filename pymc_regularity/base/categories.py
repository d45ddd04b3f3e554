"""Columns of categories, and their dummies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import NUMBER_AS_TEXT, name_rows, require_present
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array


def holds_categories(column: pd.Series) -> bool:
    """A ``Categorical``, or text. Numbers that were left as text are neither: they are a fault."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.is_numeric_dtype(column):
        return False
    present = column.dropna()
    if not len(present) or not all(isinstance(value, str) for value in present):
        return False
    are_ids = present.str.fullmatch(r"\d+").all()
    return bool(are_ids or not present.str.fullmatch(NUMBER_AS_TEXT).any())


def level_name(value: object) -> str:
    """A level's name as text. A whole number has one name, whether it is ``3`` or ``3.0``."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def as_categories(column: pd.Series, owner: str = "the data") -> pd.Categorical:
    """A column as a ``Categorical`` of the levels that occur, each named by text.

    The levels keep their order if the column is already categorical, and are sorted otherwise.
    """
    require_present(column, owner)
    values = pd.Categorical(column).remove_unused_categories()
    return values.rename_categories(level_name)


def dummy_names(column: str, levels: Sequence[str]) -> list[str]:
    """``column[level]`` for each level but the first, which is the base and has no dummy."""
    return [f"{column}[{level}]" for level in levels[1:]]


def read_dummies(column: pd.Series, levels: Sequence[str], owner: str) -> Array:
    """A column's dummies for ``levels[1:]``: row, level. Any other level is refused."""
    values = as_categories(column, owner)
    codes = pd.Index(levels).get_indexer(values.categories)[values.codes]
    if (unknown := codes < 0).any():
        raise DataError(
            f"Column {column.name!r} of {owner} has the level {values[unknown][0]!r} in "
            f"{name_rows(column.index, unknown)}, which the form has no coefficient for. Its "
            f"levels are {list(levels)[:30]}."
        )
    return np.eye(len(levels))[codes, 1:]
