"""Columns of categories, and their dummies."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import NUMBER_AS_TEXT, name_rows, require_present
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array

_NUMERAL = re.compile(r"[-+]?(\d+|\d{1,3}(,\d{3})+)(\.\d*)?([eE][-+]?\d{1,3})?")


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


def bare_text(text: str) -> str:
    """Without odd spacing, or the marks that keep a spreadsheet from reading it as a number."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    return text[2:-1] if re.fullmatch(r'=".*"', text) else text.removeprefix("'")


def label_key(label: object) -> Decimal | str:
    """What stays of a label through a CSV file: ``"001001"``, 1001 and 1001.0 have one key."""
    text = bare_text(level_name(label))
    if _NUMERAL.fullmatch(text):
        return Decimal(text.replace(",", ""))
    return text.title() if text.lower() in ("true", "false") else text


def match_labels(known: Sequence[object] | pd.Index, column: pd.Series, owner: str) -> Array:
    """Each row's position among the ``known`` labels, or -1, however a CSV file spelt it.

    Text that is spelt as a known label is that label. Any other value that could be either of two,
    as 1 could be ``"01"`` or ``"1"``, is refused.
    """
    names = [level_name(label) for label in known]
    positions = {name: j for j, name in enumerate(names)}
    by_key: dict[Decimal | str, list[int]] = {}
    for j, name in enumerate(names):
        by_key.setdefault(label_key(name), []).append(j)
    codes, values = pd.factorize(column)
    found = np.empty(len(values), dtype=np.int64)
    for code, value in enumerate(values):
        is_exact = isinstance(value, str) and value in positions
        matches = [positions[value]] if is_exact else by_key.get(label_key(value), [-1])
        if len(matches) > 1:
            raise DataError(
                f"Column {column.name!r} of {owner} holds {level_name(value)} in "
                f"{name_rows(column.index, codes == code)}, which could be any of "
                f"{[names[j] for j in matches]}. Read the column as text, with dtype=str."
            )
        found[code] = matches[0]
    return found[codes]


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
    require_present(column, owner)
    codes = match_labels(levels, column, owner)
    if (unknown := codes < 0).any():
        level = level_name(column[unknown].iloc[0])
        raise DataError(
            f"Column {column.name!r} of {owner} has the level {level!r} in "
            f"{name_rows(column.index, unknown)}, which the form has no coefficient for. Its "
            f"levels are {list(levels)[:30]}."
        )
    return np.eye(len(levels))[codes, 1:]
