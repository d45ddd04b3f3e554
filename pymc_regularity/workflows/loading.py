"""Saved fits: one netCDF file, with no pickle. docs/saving.md describes the format."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.errors import DataError
from pymc_regularity.economics.common.restrictions import Restricted
from pymc_regularity.economics.cost.ces import CES, NestedCES
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.economics.cost.levels import AIM, GeneralizedLeontief, NormalizedQuadratic
from pymc_regularity.economics.cost.logs import CobbDouglas, Translog
from pymc_regularity.economics.production.forms import CobbDouglasProduction, TranslogProduction
from pymc_regularity.model.compat import groups, inference_data
from pymc_regularity.regularity.conditions.own import BuiltIn, Condition, resolve_conditions
from pymc_regularity.regularity.regions import regions
from pymc_regularity.results.result import Result
from pymc_regularity.workflows.fitting import Fit
from pymc_regularity.workflows.frontier import FrontierFit

FORMAT_VERSION = 1
GROUP = "regularity"
_FORMS = (
    GeneralizedLeontief,
    AIM,
    NormalizedQuadratic,
    Translog,
    CobbDouglas,
    CES,
    NestedCES,
    CobbDouglasProduction,
    TranslogProduction,
)
_REGIONS = (regions.Points, regions.String, regions.Hull, regions.Box, regions.Everywhere)
_RESULTS = {"cost_system": Fit, "frontier": FrontierFit}


def _fingerprint(form: Form) -> list[float]:
    """Values at fixed coefficients and points, to recognise a user's form when it comes back."""
    beta = form.initial_coefficients() + 0.05 * np.sin(1 + np.arange(form.n_coefficients))
    z = 1.3 + 0.5 * np.cos(np.arange(3 * len(form.variables))).reshape(3, -1)
    return np.nan_to_num(form.calculus.evaluator(((),), z)(beta[None])).ravel().tolist()


def _describe_form(form: Form) -> dict[str, Any]:
    if isinstance(form, Restricted) and "own" not in (parent := _describe_form(form.parent)):
        return {"restricted": parent, "equalities": form.equalities}
    if type(form) in _FORMS:
        return {"class": type(form).__name__, "settings": form.settings()}
    name = type(getattr(form, "parent", form)).__name__
    return {
        "own": name,
        "names": [*form.variables, *form.coefficient_names],
        "fingerprint": _fingerprint(form),
    }


def _rebuild_form(described: dict[str, Any], own: Form | None) -> Form:
    if "restricted" in described:
        return _rebuild_form(described["restricted"], None).restrict(*described["equalities"])
    if "class" in described:
        return {cls.__name__: cls for cls in _FORMS}[described["class"]](**described["settings"])
    if own is None:
        raise ValueError(
            f"This fit uses your own form, {described['own']}. Pass it again: load(path, form=...)."
        )
    names = [*own.variables, *own.coefficient_names]
    if names != described["names"] or not np.allclose(_fingerprint(own), described["fingerprint"]):
        raise ValueError(
            f"That is not the {described['own']} that was saved, whose variables and coefficients "
            f"are {described['names']}. Pass the form as it was when fitted."
        )
    return own


def _describe_region(region: regions.Region, form: Form) -> list[dict[str, Any]]:
    return [
        {
            "class": next(cls.__name__ for cls in _REGIONS if isinstance(part, cls)),
            "settings": part.settings(form),
        }
        for part in getattr(region, "parts", [region])
    ]


def _rebuild_region(described: list[dict[str, Any]]) -> regions.Region:
    parts = [
        {cls.__name__: cls for cls in _REGIONS}[part["class"]](**part["settings"])
        for part in described
    ]
    return parts[0] if len(parts) == 1 else regions.Union(*parts)


def _rebuild_conditions(described: list[dict[str, Any]], form: Form, given: Any) -> list[Any]:
    own = {} if given is None else {c.name: c for c in resolve_conditions(form, given)}
    if missing := [c["name"] for c in described if c["own"] and c["name"] not in own]:
        raise ValueError(
            f"This fit uses your own conditions {missing}. Pass them again: load(path, "
            "conditions=[...])."
        )
    return [
        Condition(own[c["name"]].function, c["name"], c["decided_at"]) if c["own"] else c["name"]
        for c in described
    ]


def _storable(values: pd.Index) -> Any:
    native = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufM"
    if not native and pd.api.types.is_integer_dtype(values) and not values.hasnans:
        return values.to_numpy(dtype=np.int64)
    return values.to_numpy() if native else np.array([str(value) for value in values], dtype=object)


def _data_group(data: pd.DataFrame) -> tuple[xr.Dataset, dict[str, Any]]:
    """Variables are numbered, because netCDF names cannot hold every column name."""
    levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
    variables = {f"index_{j}": ("row", _storable(level)) for j, level in enumerate(levels)}
    columns = []
    for j, (name, column) in enumerate(data.items()):
        categories = list(column.cat.categories) if column.dtype == "category" else None
        variables[f"column_{j}"] = ("row", (column.cat.codes if categories else column).to_numpy())
        columns.append({"name": name, "categories": categories})
    return xr.Dataset(variables), {"index": list(data.index.names), "columns": columns}


def _rebuild_data(group: xr.Dataset, described: dict[str, Any]) -> pd.DataFrame:
    levels = [group[f"index_{j}"].to_numpy() for j in range(len(described["index"]))]
    index = pd.MultiIndex.from_arrays(levels, names=described["index"])
    columns = {}
    for j, column in enumerate(described["columns"]):
        values, categories = group[f"column_{j}"].to_numpy(), column["categories"]
        columns[column["name"]] = (
            pd.Categorical.from_codes(values, categories) if categories else values
        )
    return pd.DataFrame(columns, index=index if len(levels) > 1 else index.get_level_values(0))


def save(result: Result, path: str | PathLike[str]) -> None:
    form, region, target = result.form, result.region, Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    group, data = _data_group(result.data)
    conditions = [
        {
            "name": c.name,
            "own": not isinstance(c, BuiltIn),
            "decided_at": dict(c.decided_at) if isinstance(c.decided_at, Mapping) else c.decided_at,
        }
        for c in result.conditions
    ]
    specification = {
        "result": next(name for name, cls in _RESULTS.items() if isinstance(result, cls)),
        "form": None if form is None else _describe_form(form),
        "region": None if region is None else _describe_region(region, form),
        "conditions": conditions,
        "data": data,
        "settings": result._settings(),
    }
    group.attrs = {
        "format_version": FORMAT_VERSION,
        "specification": json.dumps(specification, default=lambda value: value.item()),
    }
    datasets = ({} if result._idata is None else groups(result.idata)) | {GROUP: group}
    partial = target.with_name(f".{target.name}.{uuid4().hex}.partial")
    try:
        xr.DataTree.from_dict(datasets).to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _read_groups(path: Path) -> dict[str, xr.Dataset]:
    path.open("rb").close()  # a missing or forbidden file keeps its own error
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(
            f"{path} is truncated, damaged or not a netCDF file. Copy it again, or refit. ({error})"
        ) from error


def load(path: str | PathLike[str], *, form: Form | None = None, conditions: Any = None) -> Any:
    """Read a fit that ``save`` wrote. Pass your own ``form`` and ``conditions`` again."""
    datasets = _read_groups(Path(path))
    group = datasets.pop(GROUP, None)
    if group is None or "format_version" not in group.attrs:
        raise DataError(
            f"{path} was not written by fit.save. For plain inference data, use arviz.from_netcdf."
        )
    if (version := int(group.attrs["format_version"])) > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade pymc_regularity."
        )
    saved = json.loads(group.attrs["specification"])
    form = None if saved["form"] is None else _rebuild_form(saved["form"], form)
    result = _RESULTS[saved["result"]](
        form,
        _rebuild_data(group, saved["data"]),
        None if saved["region"] is None else _rebuild_region(saved["region"]),
        None if form is None else _rebuild_conditions(saved["conditions"], form, conditions),
        **saved["settings"],
    )
    result._idata = inference_data(datasets) if datasets else None
    return result
