"""Size limits, and work in chunks."""

from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from math import prod
from time import monotonic
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track

from pymc_regularity.base.errors import LimitError

Array = NDArray[Any]
Item = TypeVar("Item")

MAX_GRID_POINTS = 2_000_000
MAX_VERTICES = 300_000
MAX_RESULT_VALUES = 500_000_000
CHUNK_VALUES = 2_000_000
QUIET_SECONDS = 3.0


def require_within(size: float, limit: int, what: str, way_out: str) -> None:
    if size > limit:
        raise LimitError(f"This needs {int(size):,} {what}; the limit is {limit:,}. {way_out}")


def chunks(length: int, values_each: int) -> list[slice]:
    """Slices of ``range(length)`` whose work arrays stay near ``CHUNK_VALUES``."""
    step = max(1, CHUNK_VALUES // max(1, values_each))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def with_progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Iterate, and bring up a progress bar once the work proves long."""
    started = monotonic()
    for done, item in enumerate(items):
        if monotonic() - started > QUIET_SECONDS:
            console = Console(stderr=True)
            shown = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
            yield from track(
                items[done:], description, console=console, transient=True, disable=not shown
            )
            return
        yield item


def product_grid(axes: Iterable[Array]) -> Array:
    """Every combination of the axes' values, the last axis varying fastest."""
    axes = list(axes)
    count = prod(map(len, axes))
    require_within(count, MAX_GRID_POINTS, "grid points", "Use fewer points, or pin variables.")
    grid = np.zeros((1, 0))
    for axis in axes:
        grid = np.column_stack([np.repeat(grid, len(axis), axis=0), np.tile(axis, len(grid))])
    return grid


def unpack(packed: Array, size: int) -> Array:
    """Symmetric matrices from their lower triangles, stored by rows on the last axis."""
    rows, columns = np.indices((size, size))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return packed[..., high * (high + 1) // 2 + low]


def triangular_factor(matrix: Array) -> Array:
    """The R of a QR factoring, which has the matrix's cross-products."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def smallest_eigenvalue(matrices: Array) -> Array:
    """Per matrix; NaN where a matrix is not finite."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    if matrices.shape[-1] == 2:
        a, b, c = matrices[..., 0, 0], matrices[..., 1, 0], matrices[..., 1, 1]
        return (a + c) / 2 - np.hypot((a - c) / 2, b)
    finite: Any = np.isfinite(matrices).all(axis=(-1, -2))
    values = np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0.0))[..., 0]
    return np.where(finite, values, np.nan)
