"""A domain in ``y``, seen from variables ``x`` that ``y`` is a function of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.routines import RoutineNormal
from pymc_regularity.numerics.walls.domain import (
    DIFFERENCE_STEP,
    ConstraintKey,
    Curved,
    Cut,
    Domain,
    NormalFunction,
)
from pymc_regularity.numerics.walls.motion import Walls, normal_if_outside
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.wall_domain import WallDomain


class Map(Protocol):
    """A differentiable function from a vector ``x`` to a vector ``y``."""

    def __call__(self, x: Array) -> Array: ...

    def each(self, xs: Array) -> Array:
        """The image of each row of ``xs``."""
        ...

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """A gradient in ``y``, as a gradient in ``x``."""
        ...


@dataclass(frozen=True)
class AffineMap:
    """The map ``y = offset + matrix @ x``."""

    offset: Array
    matrix: Array

    @staticmethod
    def selecting(part: slice, dimensions: int) -> AffineMap:
        """The map that takes ``x[part]`` from a vector of length ``dimensions``."""
        matrix = np.eye(dimensions)[part]
        return AffineMap(np.zeros(len(matrix)), matrix)

    def __call__(self, x: Array) -> Array:
        return self.offset + x @ self.matrix.T

    def each(self, xs: Array) -> Array:
        """The image of each row of ``xs``."""
        return self(xs)

    def pull_back(self, x: Array, gradient: Array) -> Array:
        """A gradient in ``y``, as a gradient in ``x``."""
        return gradient @ self.matrix


def _linearize(mapping: Map, x: Array, scale: Array) -> tuple[Array, Array]:
    """The offset and matrix of ``mapping(x + scale @ u)`` near ``u = 0``."""
    if isinstance(mapping, AffineMap):
        return mapping(x), mapping.matrix @ scale
    moves = DIFFERENCE_STEP * scale.T
    change = mapping.each(x + moves) - mapping.each(x - moves)
    return mapping(x), change.T / (2 * DIFFERENCE_STEP)


class _MappedCurve(Curved):
    def __init__(self, curved: Curved, mapping: Map) -> None:
        self.curved = curved
        self.mapping = mapping

    def violated(self, x: Array) -> list[ConstraintKey]:
        return self.curved.violated(self.mapping(x))

    def depths(self, xs: Array, keys: Sequence[ConstraintKey]) -> Array:
        return self.curved.depths(self.mapping.each(xs), keys)

    def name_of(self, key: ConstraintKey) -> str:
        return self.curved.name_of(key)

    def point_of(self, key: ConstraintKey) -> Array | None:
        return self.curved.point_of(key)

    def tangents(self, x: Array, scale: Array, keys: Sequence[ConstraintKey]) -> list[Wall]:
        return self.curved.tangents(*_linearize(self.mapping, x, scale), keys)

    def normal_function(self, keys: Sequence[ConstraintKey]) -> NormalFunction:
        if not isinstance(self.mapping, AffineMap):
            return super().normal_function(keys)
        inner_normal = self.curved.normal_function(keys)
        matrix = self.mapping.matrix
        if isinstance(inner_normal, RoutineNormal):
            return RoutineNormal(inner_normal.routine.substitute(self.mapping.offset, matrix))
        return lambda x, scale: inner_normal(self.mapping(x), matrix @ scale)


class NonlinearWallNormal:
    """The ``NormalFunction`` of walls that are linear in ``mapping(x)``, but not in ``x``."""

    def __init__(self, walls: Sequence[Wall], mapping: Map) -> None:
        self.mapping = mapping
        self._normal = np.empty(walls[0].rows.shape[1] - 1)
        self.walls = Walls.stack(walls, len(self._normal))
        self._fields = tuple(self.walls)

    def __call__(self, x: Array, scale: Array) -> Array | None:
        if not normal_if_outside(self._fields, self.mapping(x), self._normal):
            return None
        return self.mapping.pull_back(x, self._normal) @ scale


class _NonlinearWalls(Curved):
    """A domain's walls, seen through a nonlinear map. A key is the index of a known cut."""

    def __init__(self, domain: Domain, mapping: Map) -> None:
        self.domain = domain
        self.mapping = mapping
        self._known: list[Cut] = []
        self._positions: dict[bytes, int] = {}

    def _walls(self, keys: Sequence[ConstraintKey]) -> list[Wall]:
        return [self._cut(key).wall for key in keys]

    def _cut(self, key: ConstraintKey) -> Cut:
        assert isinstance(key, int)
        return self._known[key]

    def violated(self, x: Array) -> list[ConstraintKey]:
        y = self.mapping(x)
        keys: list[ConstraintKey] = []
        for cut in self.domain.cuts(y) if np.isfinite(y).all() else []:
            position = self._positions.setdefault(cut.wall.rows.tobytes(), len(self._known))
            if position == len(self._known):
                self._known.append(cut)
            keys.append(position)
        return keys

    def depths(self, xs: Array, keys: Sequence[ConstraintKey]) -> Array:
        return WallDomain(self._walls(keys)).depths(self.mapping.each(xs))

    def name_of(self, key: ConstraintKey) -> str:
        return self._cut(key).name

    def point_of(self, key: ConstraintKey) -> Array | None:
        return self._cut(key).point

    def tangents(self, x: Array, scale: Array, keys: Sequence[ConstraintKey]) -> list[Wall]:
        offset, matrix = _linearize(self.mapping, x, scale)
        return [wall.substitute(offset, matrix) for wall in self._walls(keys)]

    def normal_function(self, keys: Sequence[ConstraintKey]) -> NormalFunction:
        return NonlinearWallNormal(self._walls(keys), self.mapping)


class Preimage(Domain):
    """The ``x`` whose image is in a domain. Unless the map is affine, walls become curved."""

    def __init__(self, domain: Domain, mapping: Map) -> None:
        self.domain = domain
        self.mapping = mapping
        self.advice = domain.advice
        nonlinear = [] if isinstance(mapping, AffineMap) else [_NonlinearWalls(domain, mapping)]
        self.curved = [*nonlinear, *(_MappedCurve(curved, mapping) for curved in domain.curved)]
        self.is_convex = domain.is_convex and not nonlinear

    def contains(self, x: Array) -> bool:
        """Whether the image of ``x`` is in the domain."""
        return self.domain.contains(self.mapping(x))

    def contains_each(self, xs: Array) -> Array:
        """Whether the image of each row of ``xs`` is in the domain."""
        return self.domain.contains_each(self.mapping.each(xs))

    def cuts(self, x: Array) -> list[Cut]:
        """The domain's violated walls, written in ``x``; none unless the map is affine."""
        mapping = self.mapping
        if not isinstance(mapping, AffineMap):
            return []
        cuts = self.domain.cuts(mapping(x))
        return [cut.substitute(mapping.offset, mapping.matrix) for cut in cuts]

    def undecided(self, x: Array) -> bool:
        """Whether the image is left out only because a proof ran out of its budget."""
        return self.domain.undecided(self.mapping(x))

    def feasible_guess(self, x: Array) -> Array:
        """The point nearest ``x`` that maps closest to the domain's guess.

        If the map is not affine, it is ``x`` itself.
        """
        if not isinstance(self.mapping, AffineMap):
            return x
        image = self.mapping(x)
        return (
            x + np.linalg.lstsq(self.mapping.matrix, self.domain.feasible_guess(image) - image)[0]
        )


def over_states(domain: Domain, count: int, dimensions: int) -> Domain:
    """The points of ``dimensions`` entries whose first ``count`` lie in ``domain``."""
    if count == dimensions:
        return domain
    return Preimage(domain, AffineMap.selecting(slice(count), dimensions))
