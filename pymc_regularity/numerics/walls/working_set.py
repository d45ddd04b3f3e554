"""The few walls and curved constraints of a domain that have mattered so far."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.walls.domain import PRIOR_BOUNDS, ConstraintKey, Curved, Cut, Domain


class WorkingSet:
    """The constraints of a domain that points have been found to violate.

    They bound a superset of the domain, and are far cheaper to test. ``cuts`` are the walls, and
    ``curved_keys`` has a list of keys for each of the domain's curved constraints.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.cuts: list[Cut] = []
        self.curved_keys: list[list[ConstraintKey]] = [[] for _ in domain.curved]

    def copy(self) -> WorkingSet:
        """A set with the same members, which can then change by itself."""
        other = WorkingSet(self.domain)
        other.cuts = self.cuts[:]
        other.curved_keys = [keys[:] for keys in self.curved_keys]
        return other

    def through(self, matrix: Array, domain: Domain) -> WorkingSet:
        """The same set for ``domain``, whose points ``y`` are ours at ``matrix @ y``."""
        other = WorkingSet(domain)
        origin = np.zeros(len(matrix))
        other.cuts = [cut.substitute(origin, matrix) for cut in self.cuts]
        if len(other.curved_keys) == len(self.curved_keys):
            other.curved_keys = [keys[:] for keys in self.curved_keys]
        return other

    def __len__(self) -> int:
        return len(self.cuts) + sum(map(len, self.curved_keys))

    @property
    def prior_bounds(self) -> list[Cut]:
        """The walls that are a prior's bounds."""
        return [cut for cut in self.cuts if cut.name == PRIOR_BOUNDS]

    def watched(self) -> Iterator[tuple[Curved, list[ConstraintKey]]]:
        """The curved constraints that have keys in the set, with those keys."""
        return (pair for pair in zip(self.domain.curved, self.curved_keys, strict=True) if pair[1])

    @property
    def is_convex(self) -> bool:
        """Whether all the members are linear matrix inequalities, and so bound a convex set."""
        return not any(self.curved_keys) and not any(cut.wall.negatives for cut in self.cuts)

    def learn(self, x: Array) -> bool:
        """Take in what ``x`` violates. Returns whether any of it was new."""
        before = len(self)
        for cut in self.domain.cuts(x):
            if not any(cut.wall.same_as(known.wall) for known in self.cuts):
                self.cuts.append(cut)
        for curved, keys in zip(self.domain.curved, self.curved_keys, strict=True):
            keys += [key for key in curved.violated(x) if key not in keys]
        return len(self) > before

    def keep(self, wanted: Array) -> None:
        """Forget all but the wanted ones, counting the cuts first and then the keys."""
        flags = iter(wanted)
        self.cuts = [cut for cut in self.cuts if next(flags)]
        self.curved_keys = [[key for key in keys if next(flags)] for keys in self.curved_keys]

    def linearized(self, x: Array, scale: Array) -> list[Cut]:
        """Normalised convex walls in ``u`` that match the set near ``x + scale @ u``."""
        found = [cut.substitute(x, scale) for cut in self.cuts]
        for curved, keys in self.watched():
            walls = curved.tangents(x, scale, keys)
            found += map(Cut, map(curved.name_of, keys), walls, map(curved.point_of, keys))
        return [cut._replace(wall=cut.wall.convex_part().normalized()) for cut in found]
