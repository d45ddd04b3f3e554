"""Names for the kinds of value that pass between the layers."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable


class _OffersPandas(Protocol):
    """A table of another library, such as polars or pyarrow."""

    def to_pandas(self) -> pd.DataFrame: ...


class _LazyTable(Protocol):
    """A query that gives such a table."""

    def collect(self) -> _OffersPandas: ...


Array: TypeAlias = NDArray[Any]
Graph: TypeAlias = TensorVariable
# A DataFrame, one row of it, a mapping from names to columns or numbers, or another library's table
Table: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any] | _OffersPandas | _LazyTable
# Columns, or a mapping from each one's label to its column
Columns: TypeAlias = Sequence[str] | Mapping[str, str]
Seed: TypeAlias = int | np.random.Generator | None
# Text, numbers, None, and lists and dicts of those: what a saved fit's specification holds
Record: TypeAlias = dict[str, Any]
# Keyword arguments that are handed on to PyMC
Options: TypeAlias = dict[str, Any]
# A named tuple's values in a plain tuple, which a compiled function takes in faster
Fields: TypeAlias = tuple[Any, ...]
