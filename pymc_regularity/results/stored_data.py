"""A fit's data as netCDF variables, with the types of its index and columns kept.

Variables are numbered, because netCDF names cannot hold every column name. Each array has a
description, whose ``kind`` says how to rebuild it from its variables.
"""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.types import Array, Record
from pymc_regularity.results.plain_values import from_json, to_json, zone_from, zone_name

Variables = dict[str, tuple[str, Array]]  # each with its dimension
_TIME_TYPE = re.compile(r"(datetime|timedelta)64\[(s|ms|us|ns)\]")
# The types that pandas is asked for by name. It reads any other name as NumPy's, of any size.
_NAMED_TYPE = re.compile(r"object|str|string|boolean|(U?Int|Float)\d\d?|[\w\[\]/=, ]+\[pyarrow\]")


def _store(values: pd.Index, name: str, variables: Variables, dimension: str = "row") -> Record:
    """Add an array's variables, and describe it."""
    kind = values.dtype
    if isinstance(values, pd.CategoricalIndex):
        variables[name] = dimension, values.codes
        levels = _store(values.categories, f"{name}_levels", variables, f"{name}_level")
        return {"kind": "category", "levels": levels, "ordered": values.ordered}
    if isinstance(values, pd.IntervalIndex):
        left = _store(values.left, f"{name}_left", variables, dimension)
        right = _store(values.right, f"{name}_right", variables, dimension)
        return {"kind": "interval", "left": left, "right": right, "closed": values.closed}
    if isinstance(values, pd.PeriodIndex):
        variables[name] = dimension, values.asi8
        return {"kind": "period", "frequency": values.freqstr}
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        variables[name] = dimension, values.asi8
        zone = getattr(values, "tz", None)
        if zone is not None:
            zone = zone_name(zone) or 0.0  # one that has no name is kept as UTC
        unit = np.dtype(f"{kind.kind}8[{values.unit}]")
        return {"kind": "time", "type": str(unit), "zone": zone, "frequency": values.freqstr}
    if isinstance(kind, np.dtype) and kind.kind in "biuf" and kind.itemsize <= 8:
        variables[name] = dimension, values.to_numpy()
        return {"kind": "number"}
    text = to_json(values.tolist()).encode("ascii")
    variables[name] = f"{name}_byte", np.frombuffer(text, np.uint8)
    return {"kind": "json", "type": str(kind)}


def _times(values: Array, described: Record) -> pd.Index:
    if not _TIME_TYPE.fullmatch(described["type"]):
        raise ValueError(f"{described['type']!r} is no type of time")
    times = pd.Index(values.astype(np.int64).view(described["type"]))
    if described["zone"] is not None:
        times = times.tz_localize("UTC").tz_convert(zone_from(described["zone"]))
    if described["frequency"] is not None:
        with suppress(ValueError):  # a calendar with its own holidays is more than its name
            return type(times)(times, freq=described["frequency"])
    return times


def _labels(values: Array, type_name: str) -> pd.Index:
    items = from_json(values.tobytes().decode("ascii"))
    if _NAMED_TYPE.fullmatch(type_name):
        with suppress(ImportError, NameError, TypeError):  # there may be no pyarrow here
            return pd.Index(items, dtype=type_name, tupleize_cols=False)
    return pd.Index(items, tupleize_cols=False)


def _restore(group: xr.Dataset, name: str, described: Record) -> pd.Index:
    match described["kind"]:
        case "category":
            levels = _restore(group, f"{name}_levels", described["levels"])
            codes = group[name].to_numpy()
            return pd.Index(pd.Categorical.from_codes(codes, levels, described["ordered"]))
        case "interval":
            left = _restore(group, f"{name}_left", described["left"])
            right = _restore(group, f"{name}_right", described["right"])
            return pd.IntervalIndex.from_arrays(left, right, closed=described["closed"])
        case "period":
            ordinals = group[name].to_numpy().astype(np.int64)
            return pd.PeriodIndex.from_ordinals(ordinals, freq=described["frequency"])
        case "time":
            return _times(group[name].to_numpy(), described)
        case "number":
            return pd.Index(group[name].to_numpy())
        case "json":
            return _labels(group[name].to_numpy(), described["type"])
    raise ValueError(f"{described['kind']!r} is no kind of array")


def describe_data(data: pd.DataFrame) -> tuple[xr.Dataset, Record]:
    """A table as netCDF variables, and the description that ``rebuild_data`` needs."""
    variables: Variables = {}
    index = data.index
    levels = [
        _store(index.get_level_values(j), f"index_{j}", variables) for j in range(index.nlevels)
    ]
    columns = [
        {"name": name, "stored": _store(pd.Index(column.array), f"column_{j}", variables)}
        for j, (name, column) in enumerate(data.items())
    ]
    described = {"index": list(index.names), "levels": levels, "columns": columns}
    return xr.Dataset(variables), described | {"multi": isinstance(index, pd.MultiIndex)}


def rebuild_data(group: xr.Dataset, described: Record) -> pd.DataFrame:
    """The table that ``describe_data`` took apart, with its types and its index."""
    levels = [_restore(group, f"index_{j}", level) for j, level in enumerate(described["levels"])]
    names = described["index"]
    index: pd.Index
    if described["multi"]:
        index = pd.MultiIndex.from_arrays(levels, names=names)
    else:
        [level], [name] = levels, names
        index = level.rename(name)
    columns = {
        column["name"]: _restore(group, f"column_{j}", column["stored"]).array
        for j, column in enumerate(described["columns"])
    }
    return pd.DataFrame(columns, index)
