"""What a sampler or an optimiser needs to know of the set it must stay in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import Array


class Cut(NamedTuple):
    """A wall that the whole set lies behind, and the condition it comes from."""

    name: str
    wall: Array


class Curved(NamedTuple):
    """Constraints known only by their values: ``margins(xs)`` or ``margins(xs, chosen)`` >= 0."""

    name: str
    margins: Callable[..., Array]

    def tangents(self, x: Array, scale: Array, chosen: Array) -> Array:
        """Half-spaces in ``u`` that match the chosen margins near ``x + scale @ u``."""
        step = 1e-5
        values = self.margins(np.vstack([x, x + step * scale.T, x - step * scale.T]), chosen)
        above, below = values[1:].reshape(2, -1, len(chosen))
        return np.column_stack([values[0], (above - below).T / (2 * step)])


class Domain:
    """The whole space; subclasses cut it down."""

    curved: Sequence[Curved] = ()
    advice = ""  # for the error when the set is empty

    def contains(self, x: Array) -> bool:
        return True

    def contains_each(self, xs: Array) -> Array:
        return np.array([self.contains(x) for x in xs])

    def cuts(self, x: Array) -> list[Cut]:
        """Walls that ``x`` is outside of. Empty if only curved constraints, or none, fail."""
        return []

    def curved_normal(self, x: Array, scale: Array) -> Array | None:
        """If a curved constraint fails, the direction in ``u`` in which it improves."""
        for curved in self.curved:
            margins = curved.margins(x[None])[0]
            worst = margins.argmin()
            if not margins[worst] >= 0:
                return curved.tangents(x, scale, np.array([worst]))[0, 1:]
        return None


class Intersection(Domain):
    def __init__(self, parts: Sequence[Domain]) -> None:
        self.parts = parts
        self.curved = [curved for part in parts for curved in part.curved]

    def contains(self, x: Array) -> bool:
        return all(part.contains(x) for part in self.parts)

    def contains_each(self, xs: Array) -> Array:
        return np.all(
            [np.ones(len(xs), dtype=bool), *(part.contains_each(xs) for part in self.parts)], axis=0
        )

    def cuts(self, x: Array) -> list[Cut]:
        return [cut for part in self.parts for cut in part.cuts(x)]

    def curved_normal(self, x: Array, scale: Array) -> Array | None:
        normals = (part.curved_normal(x, scale) for part in self.parts)
        return next((normal for normal in normals if normal is not None), None)
