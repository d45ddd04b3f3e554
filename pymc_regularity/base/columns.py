"""Reading numbers out of a user's DataFrame, with errors that name the cause."""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import Array, triangular_factor
from pymc_regularity.base.errors import DataError

SHARE_SLACK = 0.002


def as_frame(table: Any, owner: str = "the data") -> pd.DataFrame:
    """A DataFrame from a DataFrame, one row of it, or a mapping of columns."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame().T.infer_objects()
    if isinstance(table, Mapping):
        scalars = all(np.ndim(value) == 0 for value in table.values())
        return pd.DataFrame([table] if scalars else table)
    raise TypeError(f"Expected a pandas DataFrame for {owner}, got {type(table).__name__}.")


def name_rows(index: pd.Index, chosen: Array) -> str:
    labels = [str(label) for label in index[chosen][:8]]
    more = int(np.sum(chosen)) - len(labels)
    listed = ", ".join(labels) + (f" and {more} more" if more else "")
    return f"row {listed}" if len(labels) == 1 else f"rows {listed}"


def require_columns(available: Collection[Any], needed: Sequence[str], owner: str) -> None:
    for name in needed:
        if name not in available:
            close = get_close_matches(str(name), [str(other) for other in available], n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise DataError(
                f"Column {name!r} is missing from {owner}.{hint} Add it, or choose from "
                f"{list(available)[:30]}."
            )


def _text_cause(value: str) -> str:
    if "%" in value:
        return "It has a percent sign: strip that and divide by 100."
    if re.fullmatch(r"\s*[-+]?[\d. ]*\d,[\d,.]+\s*", value):
        return (
            "It has a decimal comma or a thousands separator: read the file with "
            "decimal=',' or thousands=','."
        )
    return "Correct or remove any such entries, then convert the column with pandas.to_numeric."


def require_numeric(column: pd.Series, owner: str) -> None:
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return
    present = column.dropna().astype(object)
    strangers = present[[not isinstance(value, Real) for value in present]]
    if len(strangers):
        unreadable = pd.to_numeric(strangers.astype(str), errors="coerce").isna().to_numpy()
        position = int(unreadable.argmax())
        value = str(strangers.iloc[position])
        raise DataError(
            f"Column {column.name!r} of {owner} is not numeric: row {strangers.index[position]} "
            f"holds the text {value!r}. {_text_cause(value)}"
        )


def read_columns(
    table: Any,
    names: Sequence[str],
    positive: Collection[str] = (),
    owner: str = "the data",
    non_negative: Collection[str] = (),
) -> Array:
    """The named columns as a fresh array of finite floats, one row a point."""
    frame = as_frame(table, owner)
    require_columns(list(frame.columns), names, owner)
    if not len(frame):
        raise DataError(f"There are no rows in {owner}. Give at least one.")
    values = np.empty((len(frame), len(names)))
    for position, name in enumerate(names):
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Column {name!r} appears twice in {owner}. Rename or drop one.")
        require_numeric(column, owner)
        numbers = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
        faults = [
            (np.isnan(numbers), "has missing values", "Fill them in or drop those rows."),
            (np.isinf(numbers), "has infinite values", "Correct them or drop those rows."),
            ((numbers < 0) & (name in non_negative), "is negative", "Correct or drop those rows."),
            (
                (numbers <= 0) & (name in positive),
                "must be positive, but is zero or negative",
                "Correct or drop those rows. Prices are always positive; for zero outputs or "
                "quantities, use a form without logs, such as GeneralizedLeontief.",
            ),
        ]
        for rows, fault, remedy in faults:
            if rows.any():
                where = name_rows(frame.index, rows)
                raise DataError(f"Column {name!r} of {owner} {fault} in {where}. {remedy}")
        values[:, position] = numbers
    return values


def rounding_unit(values: Array) -> float:
    """The last printed digit of numbers rounded to two to four decimals, else zero."""
    for decimals in (2, 3, 4):
        if np.allclose(values, values.round(decimals), rtol=0, atol=1e-6):
            return 10.0**-decimals
    return 0.0


def normalized_shares(shares: Array, index: pd.Index, described: str) -> Array:
    """Shares that add up exactly, so that it cannot matter which one is dropped."""
    totals = shares.sum(axis=1)
    slack = max(SHARE_SLACK, 0.5 * shares.shape[1] * rounding_unit(shares)) + 1e-6
    off = np.abs(totals - 1) > slack
    if off.any():
        remedy = (
            "They look like percentages: divide them by 100."
            if np.allclose(totals[off], 100, atol=3)
            else "That is more than rounding: look for a typo or an input left out."
        )
        raise DataError(
            f"{described} do not sum to 1 in {name_rows(index, off)} (the first sums to "
            f"{totals[off][0]:.4g}). {remedy}"
        )
    return shares / totals[:, None]


def require_full_rank(design: Array, names: Sequence[str], remedy: str) -> None:
    norms = np.linalg.norm(design, axis=0)
    scaled = triangular_factor(design / np.where(norms > 0, norms, 1.0))
    _, singular, directions = np.linalg.svd(scaled)
    null = directions[int(np.sum(singular > 1e-11 * singular[0])) :]
    if len(null):
        weights = np.abs(null).max(axis=0)
        involved = [name for name, weight in zip(names, weights, strict=True) if weight > 1e-5]
        raise DataError(
            f"The regressors of {involved} are collinear, so the data cannot tell those "
            f"coefficients apart. {remedy}"
        )
