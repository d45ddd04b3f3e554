"""What a sampler or an optimiser needs to know of the set that it must stay in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.walls.wall import Wall

# Names one member of a set of curved constraints. Only the set itself knows what a key means.
ConstraintKey = Hashable
# Given ``x`` and a scale: if ``x`` is past a curved wall, its inward normal in ``u``; else None
NormalFunction = Callable[[Array, Array], Array | None]
DIFFERENCE_STEP = 1e-5  # standard deviations; balances truncation and rounding at about 1e-10
PRIOR_BOUNDS = "the prior's bounds"  # the name of walls that come from no condition


class Cut(NamedTuple):
    """A wall that the whole set lies behind, and the condition it comes from."""

    name: str
    wall: Wall
    point: Array | None = None  # where the condition is taken; None if that makes no difference

    def substitute(self, center: Array, scale: Array) -> Cut:
        """The cut in ``u``, where ``x = center + scale @ u``."""
        return self._replace(wall=self.wall.substitute(center, scale))


class Curved(ABC):
    """Constraints that are not walls in ``x``, and are known only by values and tangents.

    There may be very many, such as one for each point of a region. A key names one of them.
    """

    @abstractmethod
    def violated(self, x: Array) -> list[ConstraintKey]:
        """The keys of a few constraints that ``x`` violates most; none if all hold."""

    @abstractmethod
    def depths(self, xs: Array, keys: Sequence[ConstraintKey]) -> Array:
        """Numbers that are negative where a constraint fails: point, key."""

    @abstractmethod
    def name_of(self, key: ConstraintKey) -> str:
        """The name of the condition that a constraint comes from, for messages."""

    def point_of(self, key: ConstraintKey) -> Array | None:
        """Where the condition is taken, as for a ``Cut``."""
        return None

    def tangents(self, x: Array, scale: Array, keys: Sequence[ConstraintKey]) -> list[Wall]:
        """Walls in ``u`` that match these constraints to first order near ``x + scale @ u``."""
        moves = DIFFERENCE_STEP * scale.T
        values = self.depths(np.vstack([x, x + moves, x - moves]), keys)
        above, below = values[1:].reshape(2, -1, len(keys))
        rows = np.column_stack([values[0], (above - below).T / (2 * DIFFERENCE_STEP)])
        return [Wall(row[None]) for row in rows]

    def normal_function(self, keys: Sequence[ConstraintKey]) -> NormalFunction:
        """A function that gives the inward normal of the worst of these that a point fails."""

        def normal(x: Array, scale: Array) -> Array | None:
            depths = self.depths(x[None], keys)[0]
            worst = int(depths.argmin())
            if depths[worst] >= 0:
                return None
            return self.tangents(x, scale, [keys[worst]])[0].rows[0, 1:]

        return normal


class Domain:
    """A set that a chain or an optimiser must stay in.

    This base is the whole space. A subclass says which points it ``contains``, and describes its
    edge by ``cuts`` and by its ``curved`` constraints.
    """

    curved: Sequence[Curved] = ()
    is_convex = True  # if not, it may be in several pieces
    advice = ""  # for the error when the set is empty

    def contains(self, x: Array) -> bool:
        """Whether the point ``x`` is in the set."""
        return True

    def contains_each(self, xs: Array) -> Array:
        """Whether each row of ``xs`` is in the set."""
        return np.array([self.contains(x) for x in xs])

    def cuts(self, x: Array) -> list[Cut]:
        """Walls that ``x`` is outside of. Empty if only curved constraints, or none, fail."""
        return []

    def undecided(self, x: Array) -> bool:
        """Whether ``x`` is left out only because a proof ran out of its budget."""
        return False

    def feasible_guess(self, x: Array) -> Array:
        """``x``, with the part that this domain constrains moved to a point that may be inside."""
        return x


class Intersection(Domain):
    """The points that are in every one of ``parts``."""

    def __init__(self, parts: Sequence[Domain]) -> None:
        self.parts = parts
        self.curved = [curved for part in parts for curved in part.curved]
        self.is_convex = all(part.is_convex for part in parts)

    def contains(self, x: Array) -> bool:
        """Whether ``x`` is in every part."""
        return all(part.contains(x) for part in self.parts)

    def contains_each(self, xs: Array) -> Array:
        """Whether each row of ``xs`` is in every part."""
        inside = np.ones(len(xs), dtype=bool)
        for part in self.parts:
            inside &= part.contains_each(xs)
        return inside

    def cuts(self, x: Array) -> list[Cut]:
        """The walls that ``x`` is outside of, from all the parts."""
        return [cut for part in self.parts for cut in part.cuts(x)]

    def undecided(self, x: Array) -> bool:
        """Whether ``x`` is left out, and only by parts whose proofs ran out of their budget."""
        failing = [part for part in self.parts if not part.contains(x)]
        return bool(failing) and all(part.undecided(x) for part in failing)

    def feasible_guess(self, x: Array) -> Array:
        """``x``, moved by each part's guess in turn."""
        for part in self.parts:
            x = part.feasible_guess(x)
        return x
