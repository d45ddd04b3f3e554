"""The probability of a domain that few draws reach, by multilevel splitting.

The walls start far out and close in. At each level half the particles survive; they are copied
and moved inside the walls. The product of the surviving fractions estimates the probability.
"""

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.motion import Walls, diagonal_entries, wall_size
from pymc_regularity.numerics.walls.wall_domain import WallDomain

SMALLEST = 1e-15
MAX_STAGES = 10


def _relaxed(wall: Array, level: float) -> Array:
    wall = wall.copy()
    wall[diagonal_entries(wall_size(wall)), 0] -= level
    return wall


class Splitting:
    """``chain`` is tuned on the unrestricted density, and ``particles`` are draws from it."""

    def __init__(
        self, chain: ReflectingChain, domain: Domain, particles: Array, rng: np.random.Generator
    ) -> None:
        self.chain, self.domain, self.particles, self.rng = chain, domain, particles, rng
        self.spreads = [np.nanstd(c.margins(particles).min(axis=1)) + 1e-300 for c in domain.curved]
        self.closed: list[Array] = []  # walls of earlier stages, now at their true place
        self.probability = 1.0

    def _curved_depth(self, xs: Array) -> Array:
        pairs = zip(self.domain.curved, self.spreads, strict=True)
        depths = [np.nan_to_num(c.margins(xs).min(axis=1) / s, nan=-np.inf) for c, s in pairs]
        return np.min([np.full(len(xs), np.inf), *depths], axis=0)

    def _close_in(self, walls: list[Array], curved_too: bool) -> None:
        chain, finite, count = self.chain, WallDomain(walls), len(self.particles)
        level = -np.inf
        while level < 0 and self.probability > SMALLEST:
            u = (self.particles - chain.center) @ chain.whiten.T
            depths = finite.depths(u).min(axis=1, initial=np.inf)
            if curved_too:
                depths = np.minimum(depths, self._curved_depth(self.particles))
            level = min(0.0, np.sort(depths)[count // 2 - 1])
            survivors = self.particles[depths > level]
            self.probability *= len(survivors) / count
            if not len(survivors):
                return
            chain.walls = Walls.stack(
                self.closed + [_relaxed(w, level) for w in walls], chain.dimensions
            )
            copies = np.resize(self.rng.permutation(len(survivors)), count)
            moves = [chain.propose(x, self.rng, 1, 2) for x in survivors[copies]]
            ends = np.array([move[0][0] for move in moves])
            allowed = self._curved_depth(ends) > (level if curved_too else 0.0)
            self.particles = np.where(allowed[:, None], ends, survivors[copies])
            chain.step_size.value *= np.exp(np.mean([move[1][0, 0] for move in moves]) - 0.8)
        self.closed += walls

    def run(self, walls: list[Array]) -> float:
        """Begins with ``walls``, which should be those that matter most, and finds the rest."""
        step_size = self.chain.step_size.value
        for stage in range(MAX_STAGES):
            self._close_in(self.chain.in_metric(walls), curved_too=stage == 0)
            inside = self.domain.contains_each(self.particles)
            if inside.mean() > 0.3 or self.probability <= SMALLEST:
                break
            walls = [cut.wall for x in self.particles[~inside][:30] for cut in self.domain.cuts(x)]
        self.chain.step_size.value = step_size
        return self.probability * float(inside.mean())
