"""The few walls and places of a domain that have mattered so far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.walls.domain import Curved, Cut, Domain, Place


class WorkingSet:
    """It bounds a superset of the domain, and is far cheaper to test."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.cuts: list[Cut] = []
        self.places: list[list[Place]] = [[] for _ in domain.curved]

    def copy(self) -> WorkingSet:
        other = WorkingSet(self.domain)
        other.cuts = self.cuts[:]
        other.places = [places[:] for places in self.places]
        return other

    def through(self, matrix: Array, domain: Domain) -> WorkingSet:
        """The same set for ``domain``, whose points ``y`` are ours at ``matrix @ y``."""
        other = WorkingSet(domain)
        origin = np.zeros(len(matrix))
        other.cuts = [Cut(name, wall.substitute(origin, matrix)) for name, wall in self.cuts]
        if len(other.places) == len(self.places):
            other.places = [places[:] for places in self.places]
        return other

    def __len__(self) -> int:
        return len(self.cuts) + sum(map(len, self.places))

    def watched(self) -> Iterator[tuple[Curved, list[Place]]]:
        """The curved constraints that have places, with those places."""
        return (pair for pair in zip(self.domain.curved, self.places, strict=True) if pair[1])

    @property
    def is_convex(self) -> bool:
        return not any(self.places) and not any(cut.wall.negatives for cut in self.cuts)

    def learn(self, x: Array) -> bool:
        """Take in what ``x`` violates. Returns whether any of it was new."""
        before = len(self)
        for cut in self.domain.cuts(x):
            if not any(cut.wall.same_as(known.wall) for known in self.cuts):
                self.cuts.append(cut)
        for curved, places in zip(self.domain.curved, self.places, strict=True):
            places += [place for place in curved.violated(x) if place not in places]
        return len(self) > before

    def keep(self, wanted: Array) -> None:
        """Forget all but the wanted ones, counting the cuts first and then the places."""
        flags = iter(wanted)
        self.cuts = [cut for cut in self.cuts if next(flags)]
        self.places = [[place for place in places if next(flags)] for places in self.places]

    def linearized(self, x: Array, scale: Array) -> list[Cut]:
        """Normalised convex walls in ``u`` that match the set near ``x + scale @ u``."""
        found = [Cut(name, wall.substitute(x, scale)) for name, wall in self.cuts]
        for curved, places in self.watched():
            found += map(Cut, map(curved.name_of, places), curved.tangents(x, scale, places))
        return [Cut(name, wall.convex_part().normalized()) for name, wall in found]
