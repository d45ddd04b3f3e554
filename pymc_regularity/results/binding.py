"""Where the conditions bind, as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.likelihood import FittedModel
from pymc_regularity.numerics.optimisation.pressure import Load
from pymc_regularity.regularity.regions.shapes import CLOSE, bounds_of
from pymc_regularity.regularity.regular_set import RegularSet

CONDITION, ROW, WEIGHT = "condition", "row", "weight"
# Of the region's width. Cutting planes surround a point between the rows with several walls.
SAME_PLACE = 0.05
NAMED = 3  # places in a summary


def _row_at(point: Array | None, z: Array) -> int:
    """The position of the first row at this point, or -1."""
    if point is None:
        return -1
    return int(next(iter(np.flatnonzero(np.isclose(z, point, CLOSE, 0).all(axis=1))), -1))


def _merged(loads: list[Load], z: Array, widths: Array) -> list[Load]:
    """Heaviest first. A wall that is at no row joins a heavier one of its condition beside it."""

    def joins(load: Load, heavier: Load, reach: Array) -> bool:
        if load.condition != heavier.condition:
            return False
        if load.point is None or heavier.point is None:
            return load.point is heavier.point
        return bool(np.all(np.abs(load.point - heavier.point) <= reach))

    kept: list[Load] = []
    for load in sorted(loads, key=lambda each: -each.share):
        reach = widths * (0.0 if _row_at(load.point, z) >= 0 else SAME_PLACE)
        at = next((j for j, heavier in enumerate(kept) if joins(load, heavier, reach)), None)
        if at is None:
            kept.append(load)
        else:
            kept[at] = kept[at]._replace(share=kept[at].share + load.share)
    return sorted(kept, key=lambda each: -each.share)


def binding_table(fitted: FittedModel, regular_set: RegularSet) -> pd.DataFrame:
    """See ``Fit.binding``."""
    form = regular_set.form
    z = form.read(fitted.data) if len(fitted.data) else np.zeros((0, len(form.variables)))
    ends = np.vstack([end for shape in regular_set.region.shapes(form) for end in bounds_of(shape)])
    loads = _merged(fitted.loads(regular_set), z, np.ptp(ends, axis=0))
    rows = (_row_at(load.point, z) for load in loads)
    labels = [None if row < 0 else fitted.data.index[[row]].tolist()[0] for row in rows]
    table = pd.DataFrame(
        {
            CONDITION: pd.Series([load.condition for load in loads], dtype=object),
            ROW: pd.Series(labels, dtype=object),
            WEIGHT: np.array([load.share for load in loads], dtype=float),
        }
    )
    placed = {j: load.point for j, load in enumerate(loads) if load.point is not None}
    values = np.reshape(list(placed.values()), (-1, len(form.variables)))
    points = form.to_table(values, pd.Index(list(placed), dtype=int))
    points = points.rename(columns={name: f"{name} (column)" for name in table.columns})
    return ResultTable(table.join(points))


def binding_in_words(table: pd.DataFrame) -> str:
    """The heaviest few places."""
    places = []
    for _, (condition, row, weight, *values) in table.head(NAMED).iterrows():
        point = ", ".join(
            f"{name}={value!r}" if isinstance(value, str) else f"{name}={value:.4g}"
            for name, value in zip(table.columns[3:], values, strict=True)
        )
        where = f"at {point}" if row is None else f"at row {row}"
        where = "on the coefficients" if pd.isna(values[0]) else where
        places.append(f"{condition} {where} ({weight:.0%})")
    more = f"; fit.binding() has {len(table) - NAMED} more" if len(table) > NAMED else ""
    return "; ".join(places) + more
