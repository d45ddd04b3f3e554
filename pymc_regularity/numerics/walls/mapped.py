"""A regular set, seen from variables that the coefficients are a function of."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_regularity.base.arrays import Array, unpack
from pymc_regularity.numerics.walls.domain import Curved, Cut, Domain
from pymc_regularity.numerics.walls.motion import substitute
from pymc_regularity.regularity.regular_set import RegularSet

Mapping = Callable[[Array], Array]


def affine_form(mapping: Mapping, dimensions: int) -> tuple[Array, Array] | None:
    """The offset and matrix of a mapping, if it is affine at probes of every sign and size."""
    offset = np.array(mapping(np.zeros(dimensions)), dtype=float)
    matrix = np.transpose([mapping(axis) - offset for axis in np.eye(dimensions)])
    rng = np.random.default_rng(0)
    for size in np.logspace(-2, 6, 17):
        for x in size * rng.standard_normal(dimensions) * np.array([[1.0], [-1.0]]):
            slack = 1e-10 * (np.abs(matrix) @ np.abs(x) + np.abs(offset) * (1 + size))
            if not np.all(np.abs(mapping(x) - offset - matrix @ x) <= slack):
                return None
    return offset, matrix


class Image(Domain):
    def __init__(self, regular_set: RegularSet, mapping: Mapping, curved: list[Curved]) -> None:
        self.regular_set, self.mapping, self.advice = regular_set, mapping, regular_set.advice
        self.curved = [Curved(name, partial(self._margins, margins)) for name, margins in curved]

    def _margins(self, margins: Callable[..., Array], xs: Array, *chosen: Array) -> Array:
        return margins(self._map_each(xs), *chosen)

    def _map_each(self, xs: Array) -> Array:
        return np.array([self.mapping(x) for x in xs], dtype=float)

    def contains(self, x: Array) -> bool:
        return self.regular_set.contains(np.array(self.mapping(x), dtype=float))


class AffineImage(Image):
    """Walls stay walls."""

    def __init__(self, regular_set: RegularSet, offset: Array, matrix: Array) -> None:
        self.offset, self.matrix = offset, matrix
        super().__init__(regular_set, self._map_each, list(regular_set.curved))

    def _map_each(self, xs: Array) -> Array:
        return self.offset + xs @ self.matrix.T

    def contains_each(self, xs: Array) -> Array:
        return self.regular_set.contains_each(self.mapping(xs))

    def cuts(self, x: Array) -> list[Cut]:
        cuts = self.regular_set.cuts(self.mapping(x))
        return [Cut(name, substitute(wall, self.offset, self.matrix)) for name, wall in cuts]


class NonlinearImage(Image):
    """Walls bend. Optimisers follow their values at the provers' nodes."""

    def __init__(self, regular_set: RegularSet, mapping: Mapping) -> None:
        bent = [Curved(prover.family.condition, prover.margins) for prover in regular_set.provers]
        super().__init__(regular_set, mapping, [*regular_set.curved, *bent])

    def curved_normal(self, x: Array, scale: Array) -> Array | None:
        beta = np.array(self.mapping(x), dtype=float)
        for prover in self.regular_set.provers:
            if (z := prover.search(beta)[1]) is not None:
                wall = unpack(prover.family.wall(z).T, prover.family.size)
                if not np.isfinite(beta).all():
                    return np.zeros(len(x))
                lowest = np.linalg.eigh(wall[0] + np.tensordot(beta, wall[1:], 1))[1][:, 0]
                return (self._map_each(x + 1e-5 * scale.T) - beta) @ (wall[1:] @ lowest @ lowest)
        return super().curved_normal(x, scale) if self.regular_set.curved else None
