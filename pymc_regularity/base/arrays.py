"""Size limits, and work in chunks."""

from collections.abc import Iterable
from math import prod
from numbers import Real

import numpy as np

from pymc_regularity.base.errors import LimitError
from pymc_regularity.base.types import Array

MAX_GRID_POINTS = 2_000_000
MAX_VERTICES = 300_000
MAX_RESULT_VALUES = 500_000_000
CHUNK_VALUES = 2_000_000


def require_within(size: float, limit: int, what: str, way_out: str) -> None:
    """Raise ``LimitError`` if ``size`` of ``what`` is over the limit, advising ``way_out``."""
    if size > limit:
        needed = f"{int(size):,}" if size < 1e18 else "over 1e18"
        raise LimitError(f"This needs {needed} {what}; the limit is {limit:,}. {way_out}")


def require_grid_within(points: float) -> None:
    """Raise ``LimitError`` if a grid of this many points is too large to make."""
    require_within(points, MAX_GRID_POINTS, "grid points", "Use fewer points, or pin variables.")


def chunks(length: int, values_each: int) -> list[slice]:
    """Slices of ``range(length)`` whose work arrays stay near ``CHUNK_VALUES``."""
    step = max(1, CHUNK_VALUES // max(1, values_each))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def product_grid(axes: Iterable[Array]) -> Array:
    """Every combination of the axes' values, the last axis varying fastest."""
    axes = list(axes)
    require_grid_within(prod(map(len, axes)))
    grid = np.zeros((1, 0))
    for axis in axes:
        grid = np.column_stack([np.repeat(grid, len(axis), axis=0), np.tile(axis, len(grid))])
    return grid


def require_count(name: str, value: float | None, least: int = 1) -> None:
    """Refuse the argument ``name`` unless it is None, or a whole number from ``least`` up."""
    if value is not None and not (isinstance(value, Real) and value >= least and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
