"""A domain that is a finite list of walls."""

from collections.abc import Sequence

import numpy as np

from pymc_regularity.base.arrays import Array, smallest_eigenvalue, unpack
from pymc_regularity.numerics.walls.domain import Cut, Domain
from pymc_regularity.numerics.walls.motion import wall_size


class WallDomain(Domain):
    def __init__(self, walls: Sequence[Array], name: str = "the walls") -> None:
        self.walls, self.name = list(walls), name
        sizes = np.array([wall_size(wall) for wall in walls], dtype=int)
        members = {size: np.flatnonzero(sizes == size) for size in np.unique(sizes)}
        self._groups = [(s, m, np.array([self.walls[i] for i in m])) for s, m in members.items()]

    def depths(self, xs: Array) -> Array:
        """Each wall's smallest eigenvalue: point, wall."""
        depths = np.empty((len(xs), len(self.walls)))
        for size, members, stacked in self._groups:
            packed = np.tensordot(xs, stacked[:, :, 1:], axes=(1, 2)) + stacked[:, :, 0]
            depths[:, members] = smallest_eigenvalue(unpack(packed, size))
        return depths

    def contains(self, x: Array) -> bool:
        return bool(self.contains_each(x[None])[0])

    def contains_each(self, xs: Array) -> Array:
        return np.all(self.depths(xs) >= 0, axis=1)

    def cuts(self, x: Array) -> list[Cut]:
        depths = self.depths(x[None])[0]
        return [Cut(self.name, self.walls[i]) for i in np.argsort(depths)[:3] if depths[i] < 0]
