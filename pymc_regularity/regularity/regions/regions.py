"""Regions: the values of a form's variables at which the conditions must hold."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import MAX_GRID_POINTS, Array, require_within
from pymc_regularity.base.columns import as_frame, name_rows, require_columns
from pymc_regularity.base.errors import DataError, RegionWarning
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.regularity.regions.shapes import (
    ConvexHull,
    Cuboid,
    Orthant,
    PointSet,
    Shape,
    Star,
)

OWNER = "the region"


class Region:
    """Join regions with ``|``. Columns that a form does not use are ignored."""

    def shapes(self, form: Form) -> list[Shape]:
        raise NotImplementedError

    def settings(self, form: Form) -> dict[str, Any]:
        """The arguments that rebuild this region for a form, as plain lists and numbers."""
        raise NotImplementedError

    def __or__(self, other: Region) -> Region:
        return Union(self, other) if isinstance(other, Region) else NotImplemented

    def grid(self, form: Form, points: int = 10) -> pd.DataFrame:
        """A grid with ``points`` values along each side of a box or line of a string."""
        if points < 2:
            raise ValueError(f"A grid needs at least 2 points a side, not {points}.")
        shapes = self.shapes(form)
        lines = sum(len(shape.ends) for shape in shapes if isinstance(shape, Star))
        require_within(lines * points, MAX_GRID_POINTS, "grid points", "Use fewer points.")
        return pd.DataFrame(np.vstack([s.grid(points) for s in shapes]), columns=form.variables)

    def covers(self, form: Form, frame: pd.DataFrame) -> Array:
        """Whether each row lies in the region."""
        z = form.read(frame)
        return np.any([shape.covers(z) for shape in self.shapes(form)], axis=0)

    def warn_outside(self, form: Form, frame: pd.DataFrame, described: str) -> None:
        outside = ~self.covers(form, frame)
        if outside.any():
            warnings.warn(
                f"The region leaves out {outside.sum()} of {len(outside)} rows of {described} "
                f"({name_rows(frame.index, outside)}), so the conditions may fail there. Widen it, "
                "for example with region | String(those_rows), unless you mean that.",
                RegionWarning,
                stacklevel=4,
            )


def require_region(region: Any) -> Region:
    if not isinstance(region, Region):
        raise TypeError(
            f"Expected a region, got {type(region).__name__}. Use Points(frame), String(frame), "
            "Box.around(frame), Hull(frame) or Everywhere()."
        )
    return region


def _table(form: Form, z: Array) -> dict[str, list[float]]:
    return dict(zip(form.variables, z.T.tolist(), strict=True))


class _FrameRegion(Region):
    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = as_frame(frame, OWNER).copy()

    def settings(self, form: Form) -> dict[str, Any]:
        return {"frame": _table(form, form.read(self.frame, OWNER))}

    def __repr__(self) -> str:
        count = len(self.frame)
        return f"{type(self).__name__}({count} {'row' if count == 1 else 'rows'})"


class Points(_FrameRegion):
    """The rows of a DataFrame, and nothing between them. One row is the local approach."""

    def shapes(self, form: Form) -> list[Shape]:
        return [PointSet(form.read(self.frame, OWNER))]


class String(_FrameRegion):
    """Straight lines from a centre to each row of ``frame`` and of ``scenarios``.

    The centre is the mean of ``frame``, unless given as a row or a mapping.
    """

    def __init__(self, frame: pd.DataFrame, center: Any = None, scenarios: Any = None) -> None:
        super().__init__(frame)
        self.center = None if center is None else as_frame(center, "the centre").copy()
        self.scenarios = None if scenarios is None else as_frame(scenarios, "the scenarios").copy()
        if self.center is not None and len(self.center) != 1:
            raise DataError(f"A string's centre is one point, not {len(self.center)} rows.")

    def _star(self, form: Form) -> Star:
        ends = form.read(self.frame, OWNER)
        center = ends.mean(axis=0)
        if self.center is not None:
            center = form.read(self.center, "the region's centre")[0]
        if self.scenarios is not None:
            ends = np.vstack([ends, form.read(self.scenarios, "the region's scenarios")])
        return Star(center, ends)

    def shapes(self, form: Form) -> list[Shape]:
        return [self._star(form)]

    def settings(self, form: Form) -> dict[str, Any]:
        star, count = self._star(form), len(self.frame)
        return {
            "frame": _table(form, star.ends[:count]),
            "center": _table(form, star.center[None]),
            "scenarios": None if self.scenarios is None else _table(form, star.ends[count:]),
        }


class Hull(_FrameRegion):
    """The convex hull of the rows; with ``logs``, in the logs of the prices and outputs.

    In logs, the rows alone decide a translog's default conditions on the whole hull.
    """

    def __init__(self, frame: pd.DataFrame, logs: bool = False) -> None:
        super().__init__(frame)
        self.logs = logs

    def shapes(self, form: Form) -> list[Shape]:
        logged = np.array([self.logs and name in form.positive for name in form.variables])
        return [ConvexHull(form.read(self.frame, OWNER), logged)]

    def settings(self, form: Form) -> dict[str, Any]:
        return super().settings(form) | {"logs": self.logs}


class Box(Region):
    """Each variable between two bounds: ``{"pK": (0.5, 3.0), "t": 1}``. A number pins it."""

    def __init__(self, bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping):
            raise TypeError("Box takes a mapping of bounds. For a DataFrame, use Box.around.")
        self.bounds = {name: _interval(name, given) for name, given in bounds.items()}

    @staticmethod
    def around(frame: pd.DataFrame, margin: float = 0.0) -> Box:
        """The smallest box with all the rows, widened each way by ``margin`` times its width.

        A price or an output is never lowered past half of its smallest value.
        """
        return _BoxAround(frame, margin)

    def _cuboid(self, form: Form) -> Cuboid:
        require_columns(self.bounds, form.variables, OWNER)
        for name in form.positive:
            if self.bounds[name][0] <= 0:
                raise DataError(
                    f"The region's bounds for {name!r} must be positive, not {self.bounds[name]}. "
                    "Raise the lower one."
                )
        return Cuboid(*np.array([self.bounds[name] for name in form.variables]).T)

    def shapes(self, form: Form) -> list[Shape]:
        return [self._cuboid(form)]

    def shield(self, form: Form, points: int = 10) -> pd.DataFrame:
        """The points of ``grid`` at which some price is lowest. They meet every ray of prices."""
        faces = self._cuboid(form).shield(form.input_positions)
        grid = np.unique(np.vstack([face.grid(points) for face in faces]), axis=0)
        return pd.DataFrame(grid, columns=form.variables)

    def settings(self, form: Form) -> dict[str, Any]:
        cuboid = self._cuboid(form)
        return {"bounds": _table(form, np.array([cuboid.low, cuboid.high]))}

    def __repr__(self) -> str:
        sides = (
            f"{n} {a:g}" + (f" to {b:g}" if a < b else "") for n, (a, b) in self.bounds.items()
        )
        return f"Box({', '.join(sides)})"


def _interval(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = np.broadcast_to(np.asarray(given, dtype=float), 2).tolist()
    except (TypeError, ValueError):
        raise DataError(f"Give {name!r} a number or a (low, high) pair, not {given!r}.") from None
    if not np.isfinite([low, high]).all():
        raise DataError(f"The bounds for {name!r} must be finite. For no bounds, use Everywhere().")
    if low > high:
        raise DataError(f"The bounds for {name!r} are reversed: {low:g} > {high:g}. Swap them.")
    return low, high


class _BoxAround(Box):
    """Its bounds wait for a form, which says which columns matter and which stay positive."""

    def __init__(self, frame: pd.DataFrame, margin: float) -> None:
        if not 0 <= margin < np.inf:
            raise ValueError(
                f"margin is a fraction of the box's width, zero or more, not {margin}."
            )
        self.frame, self.margin = as_frame(frame, OWNER).copy(), margin

    def _cuboid(self, form: Form) -> Cuboid:
        z = form.read(self.frame, OWNER)
        low, high = z.min(axis=0), z.max(axis=0)
        pad = self.margin * (high - low)
        floored = [name in form.positive + form.outputs for name in form.variables]
        return Cuboid(np.maximum(low - pad, np.where(floored, low / 2, -np.inf)), high + pad)

    def __repr__(self) -> str:
        return f"Box.around({len(self.frame)} rows, margin={self.margin:g})"


class Everywhere(Region):
    """All positive values of the variables, through the form's known global restrictions."""

    def shapes(self, form: Form) -> list[Shape]:
        return [Orthant(len(form.variables))]

    def settings(self, form: Form) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        return "Everywhere()"


class Union(Region):
    def __init__(self, *regions: Region) -> None:
        self.parts: list[Region] = [p for r in regions for p in getattr(r, "parts", [r])]

    def shapes(self, form: Form) -> list[Shape]:
        return [shape for part in self.parts for shape in part.shapes(form)]

    def __repr__(self) -> str:
        return " | ".join(map(repr, self.parts))
