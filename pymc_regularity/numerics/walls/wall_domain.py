"""A domain that is a finite list of walls."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.stacks import smallest_eigenvalue, unpack
from pymc_regularity.numerics.walls.domain import Cut, Domain
from pymc_regularity.numerics.walls.wall import Wall

CUTS_AT_ONCE = 3


class WallDomain(Domain):
    """The points inside all of a list of walls. ``name`` stands for them in messages."""

    def __init__(self, walls: Sequence[Wall], name: str = "the walls") -> None:
        self.walls = list(walls)
        self.name = name
        self.is_convex = not any(wall.negatives for wall in walls)
        alike = defaultdict(list)
        for index, wall in enumerate(self.walls):
            alike[wall.size, wall.negatives].append(index)
        self._groups = [
            (negatives, members, np.array([self.walls[index].rows for index in members]))
            for (_, negatives), members in alike.items()
        ]

    def depths(self, xs: Array) -> Array:
        """Each wall's lowest eigenvalue that may not be negative: point, wall."""
        depths = np.empty((len(xs), len(self.walls)))
        for negatives, members, stacked in self._groups:
            packed = np.tensordot(xs, stacked[:, :, 1:], axes=(1, 2)) + stacked[:, :, 0]
            depths[:, members] = smallest_eigenvalue(unpack(packed), negatives)
        return depths

    def contains(self, x: Array) -> bool:
        """Whether ``x`` is inside every wall, or on it."""
        return bool(self.contains_each(x[None])[0])

    def contains_each(self, xs: Array) -> Array:
        """Whether each row of ``xs`` is inside every wall, or on it."""
        return np.all(self.depths(xs) >= 0, axis=1)

    def cuts(self, x: Array) -> list[Cut]:
        """The few walls that ``x`` is furthest outside of."""
        depths = self.depths(x[None])[0]
        deepest = np.argsort(depths)[:CUTS_AT_ONCE]
        return [Cut(self.name, self.walls[index]) for index in deepest if depths[index] < 0]
