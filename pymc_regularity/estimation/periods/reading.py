"""A column of times, in one of the few types that a fit keeps."""

from __future__ import annotations

import pandas as pd

from pymc_regularity.base.columns import (
    read_columns,
    require_numeric,
)
from pymc_regularity.base.errors import DataError
from pymc_regularity.estimation.ids import (
    column_or_level,
)


def read_times(frame: pd.DataFrame, name: str, owner: str = "the data") -> pd.Series:
    """Floats, or dates with no time zone."""
    column = column_or_level(frame, name, owner)
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = column.cat.categories.dtype
        is_text = not pd.api.types.is_numeric_dtype(kind) and pd.api.types.is_string_dtype(kind)
        column = (
            column.cat.codes.rename(name) if is_text and column.cat.ordered else column.astype(kind)
        )
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None)
    try:
        require_numeric(column, owner)
    except DataError as error:
        raise DataError(f"{error} For dates, use pandas.to_datetime.") from None
    return pd.Series(
        read_columns(column.to_frame(), [name], owner=owner)[:, 0], frame.index, name=name
    )
