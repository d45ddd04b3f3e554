"""Reading numbers out of a user's DataFrame, with errors that name the cause."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from difflib import get_close_matches
from numbers import Real
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Table

SHARE_SLACK = 0.002
SHARE_DUST = 3e-7  # what a few sums of float32s leave of a share that is zero
NUMBER_AS_TEXT = r"[-+\d.,%\s]*\d[\d.,%\s]*"
SEPARATORS = {";": "';'", "\t": "'\\t'", "|": "'|'", ",": "','"}


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """A list of names, from one name, several or None."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _polars_column(column: nw.Series[Any]) -> Array | pd.Categorical:
    """Through NumPy, because polars's own ``to_pandas`` needs pyarrow."""
    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_list(), column.cat.get_categories().to_list(), ordered=True)
    if column.dtype == nw.Categorical:
        return pd.Categorical(column.to_list())
    if column.dtype == nw.Datetime:  # NumPy would give UTC, which can be another day
        column = column.dt.replace_time_zone(None)
    is_flat = column.dtype.is_numeric() or column.dtype in (nw.Datetime, nw.Date, nw.Boolean)
    return column.to_numpy() if is_flat else pd.Series(column.to_list(), dtype=object).to_numpy()


def _from_other_library(table: Any) -> object:
    """A pandas DataFrame, if ``table`` is one that narwhals knows or has ``to_pandas()``."""
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame) and frame.implementation is nw.Implementation.POLARS:
        return pd.DataFrame({name: _polars_column(frame[name]) for name in frame.columns})
    return frame.to_pandas() if hasattr(frame, "to_pandas") else None


def as_frame(table: Table, owner: str = "the data") -> pd.DataFrame:
    """A DataFrame from a DataFrame, one row of it, a mapping or another library's table."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, pd.Series):
        return table.to_frame().T.infer_objects()
    if isinstance(table, Mapping):
        scalars = all(np.ndim(value) == 0 for value in table.values())
        return pd.DataFrame([table] if scalars else table)
    if isinstance(frame := _from_other_library(table), pd.DataFrame):
        return frame
    raise TypeError(
        f"Expected a pandas DataFrame for {owner}, got {type(table).__name__}. A table of polars "
        "or pyarrow serves too, as does any with a to_pandas() method."
    )


def name_rows(index: pd.Index, chosen: Array) -> str:
    """The rows that the mask ``chosen`` picks, for a message: ``"rows 3, 7"``.

    At most 8 are listed.
    """
    labels = [str(label) for label in index[chosen][:8]]
    more = int(np.sum(chosen)) - len(labels)
    listed = ", ".join(labels) + (f" and {more} more" if more else "")
    return f"row {listed}" if len(labels) == 1 else f"rows {listed}"


def row_labels(index: pd.Index) -> Array:
    """The index if it is whole numbers without repeats, which any file can hold; else positions."""
    usable = index.is_unique and pd.api.types.is_integer_dtype(index) and not index.hasnans
    return index.to_numpy(dtype=np.int64) if usable else np.arange(len(index))


def _why_missing(name: str, headers: list[str], frame: pd.DataFrame | None) -> str:
    """The likely cause, when a file was read in the wrong way or a name was mistyped."""
    wanted = name.strip().casefold()
    for header in headers:
        if header.strip(" \ufeff").casefold() == wanted:
            return f" Did you mean {header!r}? It differs only in case or spacing."
        for separator, typed in SEPARATORS.items():
            if wanted in (part.strip(' "').casefold() for part in header.split(separator)):
                return f" The columns were read as one: read the file with sep={typed}."
    if frame is not None:
        if name in frame.index.names:
            return " It is in the index: call reset_index() first."
        # Under a title of one cell, pandas makes an index of all the other columns.
        for position, row in enumerate(frame.head(10).itertuples(name=None)):
            cells = re.split(r"[;\t|,]", ",".join(map(str, row)))
            if wanted in (cell.strip(" \"'()").casefold() for cell in cells):
                return (
                    f" The headers are in row {position} of the data, under a title: read the file "
                    f"with skiprows={position + 1}, and one more for each blank line above them."
                )
    close = get_close_matches(name, headers, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def missing_column(available: Collection[Hashable] | pd.DataFrame, name: str, owner: str) -> str:
    """A sentence that says so, and one with the likely cause."""
    frame = available if isinstance(available, pd.DataFrame) else None
    cause = _why_missing(str(name), [str(other) for other in available], frame)
    return f"Column {name!r} is missing from {owner}.{cause}"


def require_columns(
    available: Collection[Hashable] | pd.DataFrame, needed: Sequence[str], owner: str
) -> None:
    """Raise ``DataError`` if ``owner`` lacks a needed column, with the likely cause."""
    for name in needed:
        if name not in available:
            raise DataError(
                f"{missing_column(available, name, owner)} Add it, or choose from "
                f"{list(available)[:30]}."
            )


def single_column(frame: pd.DataFrame, name: str, owner: str = "the data") -> pd.Series:
    """The column ``name``, refused if it is missing or appears twice."""
    require_columns(frame, [name], owner)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"Column {name!r} appears twice in {owner}. Rename or drop one.")
    return column


def require_present(column: pd.Series, owner: str = "the data") -> None:
    """Raise ``DataError``, naming the rows, if a column has missing values."""
    if (missing := column.isna().to_numpy()).any():
        raise DataError(
            f"Column {column.name!r} of {owner} has missing values in "
            f"{name_rows(column.index, missing)}. Fill them in or drop those rows."
        )


def _text_cause(value: str) -> str:
    if "%" in value:
        return "It has a percent sign: strip that and divide by 100."
    if re.fullmatch(r"\s*[-+]?[\d. ]*\d,[\d,.]+\s*", value):
        return (
            "It has a decimal comma or a thousands separator: read the file with "
            "decimal=',' or thousands=','."
        )
    return (
        "Correct or remove any such entries, then convert the column with pandas.to_numeric. If it "
        "holds categories, give it as a shifter or in a formula, with astype('category')."
    )


def require_numeric(column: pd.Series, owner: str) -> None:
    """Raise ``DataError``, with the likely cause, if a column holds anything but numbers."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return
    present = column.dropna().astype(object)
    strangers = present[[not isinstance(value, Real | Decimal) for value in present]]
    if len(strangers):
        unreadable = pd.to_numeric(strangers.astype(str), errors="coerce").isna().to_numpy()
        position = int(unreadable.argmax())
        value = str(strangers.iloc[position])
        raise DataError(
            f"Column {column.name!r} of {owner} is not numeric: row {strangers.index[position]} "
            f"holds the text {value!r}. {_text_cause(value)}"
        )


def read_columns(
    table: Table,
    names: Sequence[str],
    positive: Collection[str] = (),
    owner: str = "the data",
    non_negative: Collection[str] = (),
    advice: Mapping[str, str] | None = None,
) -> Array:
    """The named columns as a fresh array of finite floats, one row a point.

    ``advice`` says, by column, what else to do about a value that is not positive.
    """
    frame = as_frame(table, owner)
    require_columns(frame, names, owner)
    if not len(frame):
        raise DataError(f"There are no rows in {owner}. Give at least one.")
    values = np.empty((len(frame), len(names)))
    for position, name in enumerate(names):
        column = single_column(frame, name, owner)
        require_numeric(column, owner)
        numbers = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
        remedy = "Correct or drop those rows."
        if name in positive and (numbers < 0).any():
            remedy += " If the column holds logarithms, give its levels: the form takes the logs."
        elif advice and name in advice:
            remedy += f" {advice[name]}"
        faults = [
            (np.isnan(numbers), "has missing values", "Fill them in or drop those rows."),
            (np.isinf(numbers), "has infinite values", "Correct them or drop those rows."),
            ((numbers < 0) & (name in non_negative), "is negative", remedy),
            (
                (numbers <= 0) & (name in positive),
                "must be positive, but is zero or negative",
                remedy,
            ),
        ]
        for rows, fault, way_out in faults:
            if rows.any():
                where = name_rows(frame.index, rows)
                raise DataError(f"Column {name!r} of {owner} {fault} in {where}. {way_out}")
        values[:, position] = numbers
    return values


def columns_to_keep(
    frame: pd.DataFrame, readings: Iterable[pd.DataFrame | Mapping[str, pd.Series]]
) -> pd.DataFrame:
    """The columns that a fit's parts read from ``frame``, such that each can read them again.

    A column is kept as it was read. One that was read in two ways, such as a year that is both a
    category and the time, is kept as it was given.
    """
    kept: dict[Hashable, pd.Series] = {}
    for reading in readings:
        for name, column in reading.items():
            if not kept.setdefault(name, column).equals(column):
                kept[name] = frame[name]
    return pd.DataFrame({name: column.array for name, column in kept.items()}, frame.index)


def read_amounts(frame: pd.DataFrame, names: Sequence[str], are_shares: bool) -> Array:
    """Shares or quantities. A share that is 1 less the others may round to just under zero."""
    values = read_columns(frame, names)
    if are_shares and values.min() > -SHARE_DUST:
        return np.maximum(values, 0.0)
    return read_columns(frame, names, non_negative=names)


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


def collinear_names(design: Array, names: Sequence[str]) -> list[str]:
    """The columns that take part in an exact linear relation, whatever their units."""
    norms = np.linalg.norm(design, axis=0)
    scaled = np.linalg.qr(design / np.where(norms > 0, norms, 1.0), mode="r")
    _, singular, directions = np.linalg.svd(scaled)
    null = directions[int(np.sum(singular > 1e-11 * singular[0])) :]
    weights = np.abs(null).max(axis=0, initial=0.0)
    return [name for name, weight in zip(names, weights, strict=True) if weight > 1e-5]


def require_full_rank(design: Array, names: Sequence[str], remedy: str) -> None:
    """Raise ``DataError``, naming the coefficients, if the design's columns are collinear."""
    if involved := collinear_names(design, names):
        raise DataError(
            f"The regressors of {involved} are collinear, so the data cannot tell those "
            f"coefficients apart. {remedy}"
        )
