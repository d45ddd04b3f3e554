"""The geometry of a region's pieces, as arrays in the order of a form's variables."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree
from scipy.stats import qmc

from pymc_regularity.base.arrays import (
    MAX_VERTICES,
    chunks,
    product_grid,
    require_grid_within,
    require_within,
)
from pymc_regularity.base.types import Array

GRID_BUDGET = 2_048
POINTS_PER_SEGMENT = 10
CLOSE = 1e-6  # relative, so that float32 copies of a point count as that point


def halton(count: int, dimensions: int) -> Array:
    """The same evenly spread points of the unit cube on every call."""
    return qmc.Halton(dimensions, rng=0).random(count)


def _magnitudes(*points: Array) -> Array:
    largest = np.abs(np.vstack(points)).max(axis=0)
    return np.where(largest > 0, largest, 1.0)


def _among(z: Array, known: Array) -> Array:
    scale = _magnitudes(known)
    return KDTree(known / scale).query(z / scale, p=np.inf, distance_upper_bound=CLOSE)[0] < np.inf


@dataclass(frozen=True)
class PointSet:
    """Finitely many points, one in each row."""

    points: Array

    def vertices(self) -> Array:
        """The points themselves."""
        return self.points

    def grid(self, count: int | None = None) -> Array:
        """The points themselves, whatever ``count`` is."""
        return self.points

    def grid_size(self, count: int) -> int:
        """The number of points in ``grid(count)``, found without making them."""
        return len(self.points)

    def spread(self) -> Array:
        """Points of equal weight, for measuring shares of the piece."""
        return self.points

    def covers(self, z: Array) -> Array:
        """Whether each row of ``z`` is one of the points, up to rounding."""
        return _among(z, self.points)


@dataclass(frozen=True)
class Star:
    """Straight lines from a centre to each end."""

    center: Array
    ends: Array

    def vertices(self) -> Array:
        """The centre, and then the ends."""
        return np.vstack([self.center, self.ends])

    def _along(self, fractions: Array) -> Array:
        steps = fractions[None, :, None]
        return ((1 - steps) * self.center + steps * self.ends[:, None]).reshape(
            -1, len(self.center)
        )

    def grid(self, count: int | None = None) -> Array:
        """``count`` evenly spaced points on each line, with their shared centre given once."""
        fractions = np.linspace(0, 1, count or POINTS_PER_SEGMENT)[1:]
        return np.vstack([self.center, self._along(fractions)])

    def grid_size(self, count: int) -> int:
        """The number of points in ``grid(count)``."""
        return 1 + len(self.ends) * (count - 1)

    def spread(self) -> Array:
        """Points of equal weight: the midpoints of equal parts of each line."""
        count = max(2, GRID_BUDGET // len(self.ends))
        return self._along((np.arange(count) + 0.5) / count)

    def covers(self, z: Array) -> Array:
        """Whether each row of ``z`` lies on one of the lines, up to rounding."""
        inside = _among(z, self.vertices())
        scale = _magnitudes(self.ends)
        spokes = (self.ends - self.center) / scale
        lengths = np.maximum((spokes**2).sum(axis=1), 1e-300)
        open_rows = np.flatnonzero(~inside)
        for part in chunks(len(open_rows), spokes.size):
            offsets = (z[open_rows[part]] - self.center) / scale
            nearest = np.clip(offsets @ spokes.T / lengths, 0, 1)[:, :, None] * spokes
            gaps = np.abs(offsets[:, None] - nearest).max(axis=2).min(axis=1)
            inside[open_rows[part]] = gaps < CLOSE
        return inside


@dataclass(frozen=True)
class Cuboid:
    """The box from ``low`` to ``high``. A variable is pinned where the two are equal."""

    low: Array
    high: Array

    def pinned(self, variable: int, value: float) -> Cuboid:
        """This box, with one variable fixed at ``value``."""
        chosen = np.arange(len(self.low)) == variable
        return Cuboid(np.where(chosen, value, self.low), np.where(chosen, value, self.high))

    def faces(self) -> list[Cuboid]:
        """The two faces across each free variable; the box itself if it is one point."""
        free = np.flatnonzero(self.low < self.high).tolist()
        return [self.pinned(j, end[j]) for j in free for end in (self.low, self.high)] or [self]

    def shield(self, prices: list[int], far: bool = False) -> list[Cuboid]:
        """Faces that meet every ray of prices through the box: some price is at its lowest.

        On the ``far`` ones some price is at its highest. Proofs use those: on a wide box, a near
        face holds long stretches that are nearly one ray, which no subdivision gets through.
        """
        if np.any(self.low[prices] == self.high[prices]):
            return [self]
        return [self.pinned(j, (self.high if far else self.low)[j]) for j in prices]

    def vertices(self) -> Array:
        """The corners, one in each row."""
        count = 2.0 ** np.sum(self.low < self.high)
        require_within(count, MAX_VERTICES, "vertices", "Pin some variables, or use a String.")
        return self.grid(2)

    def grid(self, count: int | None = None) -> Array:
        """``count`` values of each free variable, in every combination.

        By default the count is what ``GRID_BUDGET`` allows. If that is under 4, the points of
        ``spread`` are added.
        """
        if count is None:
            count = min(50, int(GRID_BUDGET ** (1 / max(1, int(np.sum(self.low < self.high))))))
            if count < 4:
                return np.vstack([self.grid(3) if count == 3 else self.vertices(), self.spread()])
        require_grid_within(self.grid_size(count))
        pairs = zip(self.low, self.high, strict=True)
        return product_grid(np.linspace(a, b, count if a < b else 1) for a, b in pairs)

    def grid_size(self, count: int) -> int:
        """The number of points in ``grid(count)``."""
        return count ** int(np.sum(self.low < self.high))

    def spread(self) -> Array:
        """Points of equal weight, from a Halton sequence."""
        return self.low + halton(GRID_BUDGET, len(self.low)) * (self.high - self.low)

    def covers(self, z: Array) -> Array:
        """Whether each row of ``z`` lies in the box, up to rounding."""
        slack = CLOSE * np.abs(z)
        return np.all((z >= self.low - slack) & (z <= self.high + slack), axis=1)


@dataclass(frozen=True)
class ConvexHull:
    """The hull of points, taken in the logs of the variables marked ``logged``."""

    points: Array
    logged: Array

    def _flatten(self, z: Array) -> Array:
        return np.where(self.logged, np.log(np.where(self.logged, z, 1.0)), z)

    def _restore(self, flat: Array) -> Array:
        return np.where(self.logged, np.exp(np.where(self.logged, flat, 0.0)), flat)

    def vertices(self) -> Array:
        """All the points, among which are the hull's vertices."""
        return self.points

    def bounding_box(self) -> Cuboid:
        """The smallest box that holds the hull."""
        return Cuboid(self.points.min(axis=0), self.points.max(axis=0))

    def _chord_ends(self) -> Array:
        """Pairs of rows: all of them, or an even spread where the rows are many."""
        rows = len(self.points)
        if rows <= 40:
            return np.array(list(combinations(range(rows), 2)), dtype=int).reshape(-1, 2)
        return (halton(GRID_BUDGET // 2, 2) * rows).astype(int)

    def grid_size(self, count: int) -> int:
        """A bound on the number of points in ``grid(count)``."""
        return len(self.points) + max(1, len(self._chord_ends())) * (count - 2) + GRID_BUDGET

    def grid(self, count: int | None = None) -> Array:
        """The points, ``count - 2`` more on each chord between a pair of them, and ``spread``."""
        flat = self._flatten(self.points)
        pairs = self._chord_ends()
        steps = np.linspace(0, 1, count or 7)[1:-1, None, None]
        chords = (1 - steps) * flat[pairs[:, 0]] + steps * flat[pairs[:, 1]]
        return np.vstack(
            [self.points, self._restore(chords.reshape(-1, flat.shape[1])), self.spread()]
        )

    def spread(self) -> Array:
        """Mixtures of a few rows each: they reach all of the hull, though not uniformly."""
        corners = self.points.shape[1] + 1
        cube = halton(GRID_BUDGET, 2 * corners)
        weights = np.log1p(-cube[:, :corners])
        rows = self._flatten(self.points)[(cube[:, corners:] * len(self.points)).astype(int)]
        return self._restore(np.einsum("nc,ncv->nv", weights / weights.sum(1, keepdims=True), rows))

    def covers(self, z: Array) -> Array:
        """Whether each row of ``z`` is a mixture of the points, by non-negative least squares."""
        inside = _among(z, self.points)
        flat = self._flatten(self.points)
        scale = _magnitudes(flat)
        corners = np.vstack([(flat / scale).T, np.ones(len(flat))])
        for row in np.flatnonzero(~inside & self.bounding_box().covers(z)):
            inside[row] = nnls(corners, np.append(self._flatten(z[row]) / scale, 1.0))[1] < CLOSE
        return inside


@dataclass(frozen=True)
class Orthant:
    """All positive values. Points are offered only for the search for a violation."""

    n_variables: int
    pinned: dict[int, float] = field(default_factory=dict)  # the dummies of one level

    def _pin(self, z: Array) -> Array:
        z[..., list(self.pinned)] = list(self.pinned.values())
        return z

    def grid(self, count: int | None = None) -> Array:
        """Points spread in logs, over ranges out to 1e-8 and 1e8. ``count`` is ignored."""
        cube = 2 * halton(GRID_BUDGET, self.n_variables) - 1
        decades = np.resize([0.5, 1.0, 2.0, 4.0, 8.0], len(cube))
        return self._pin(10.0 ** (cube * decades[:, None]))

    def grid_size(self, count: int) -> int:
        """The number of points in ``grid``."""
        return GRID_BUDGET

    def spread(self) -> Array:
        """The points of ``grid``, since an unbounded set has no uniform weights."""
        return self.grid()

    def covers(self, z: Array) -> Array:
        """Whether each row of ``z`` has no negative value."""
        return np.all(z >= 0, axis=1)


Shape = PointSet | Star | Cuboid | ConvexHull | Orthant


def middle(shape: Shape) -> Array:
    """A point of the piece, central where it has a centre."""
    if isinstance(shape, Cuboid):
        return (shape.low + shape.high) / 2
    if isinstance(shape, Star):
        return shape.center
    return shape._pin(np.ones(shape.n_variables)) if isinstance(shape, Orthant) else shape.points[0]


def bounds_of(shape: Shape) -> tuple[Array, Array]:
    """Each variable's lowest and highest value; ones where there are no bounds."""
    if isinstance(shape, Cuboid):
        return shape.low, shape.high
    points = middle(shape)[None] if isinstance(shape, Orthant) else shape.vertices()
    return points.min(axis=0), points.max(axis=0)
