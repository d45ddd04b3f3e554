"""The probability of a domain that few draws reach, by adaptive multilevel splitting.

The walls start far out and close in. At each level half the particles survive; they are copied
and moved inside the walls. The product of the surviving fractions estimates the probability
(Cerou and Guyader 2007).

Moves bounce off convex walls. A move that ends past any other kind is rejected, so there the
metric follows the particles, whose cloud narrows as the levels close in.
"""

from collections.abc import Callable

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.adaptation import refined_scale
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.walls.domain import Cut
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.wall_domain import WallDomain
from pymc_regularity.numerics.walls.working_set import WorkingSet

SMALLEST = 1e-15
MAX_STAGES = 10
MOSTLY_INSIDE = 0.3  # a share of the particles that can simply be counted
LEARNED_FROM = 30  # particles that fail the full check, whose walls make the next stage
MOVES = 2.0  # accepted moves that a particle should get on average, to forget its copy
MAX_ROUNDS = 30
FEWEST_DISTINCT = 0.5  # of the particles; with fewer, copies have taken over the cloud

Depths = Callable[[Array], Array]  # from points to a number for each point and wall


class Splitting:
    """One run of multilevel splitting.

    ``chain`` is tuned on the unrestricted density, and ``particles`` are draws from that density.
    """

    def __init__(self, chain: ReflectingChain, particles: Array, rng: np.random.Generator) -> None:
        self.chain = chain
        self.particles = particles
        self.rng = rng
        self.probability = 1.0
        self._closed: list[Wall] = []  # of earlier stages, now at their true position
        self._closed_others: list[Depths] = []

    def _in_deviations(self, wall: Wall) -> Wall:
        """The wall in ``x``, with eigenvalues that measure distance in the chain's metric."""
        chain = self.chain
        normalized = wall.substitute(chain.center, chain.scale).normalized()
        return normalized.substitute(-chain.whiten @ chain.center, chain.whiten)

    def _standardized(self, depths: Depths) -> Depths:
        spread = np.nanstd(depths(self.particles), axis=0) + 1e-300
        return lambda xs: np.nan_to_num(depths(xs) / spread, nan=-np.inf)

    def _other_depths(self, known: WorkingSet) -> list[Depths]:
        found: list[Depths] = [
            lambda xs, curved=curved, keys=keys: curved.depths(xs, keys)  # type: ignore[misc]
            for curved, keys in known.watched()
        ]
        if indefinite := [cut.wall for cut in known.cuts if cut.wall.negatives]:
            found.append(WallDomain(indefinite).depths)
        return [self._standardized(depths) for depths in found]

    def _move(self, walls: list[Wall], others: list[Depths], level: float) -> None:
        chain = self.chain
        chain.known.cuts = [Cut("", wall) for wall in walls]
        rejecting = bool(others or self._closed_others)
        scale = refined_scale(self.particles, chain.scale) if rejecting else chain.scale
        chain.set_metric(self.particles.mean(axis=0), scale)
        moved = 0.0
        for _ in range(MAX_ROUNDS):
            outcome = chain.run(self.particles, len(self.particles), self.rng)
            allowed = _lowest(others, outcome.ends) > level
            allowed &= _lowest(self._closed_others, outcome.ends) >= 0
            self.particles = np.where(allowed[:, None], outcome.ends, self.particles)
            chain.step_size.value *= np.exp(outcome.accuracy.mean() - chain.step_size.target)
            moved += np.mean(allowed * outcome.acceptance)
            if moved > MOVES:
                return

    def _close_in(self, known: WorkingSet) -> bool:
        """Bring these walls to their true position. Returns False if the particles collapse."""
        walls = [self._in_deviations(cut.wall) for cut in known.cuts if not cut.wall.negatives]
        others = self._other_depths(known)
        every = [WallDomain(walls).depths, *others]
        count = len(self.particles)
        level = -np.inf
        while level < 0 and self.probability > SMALLEST:
            depths = _lowest(every, self.particles)
            level = min(0.0, np.sort(depths)[count // 2 - 1])
            survivors = self.particles[depths > level]
            if (
                not len(survivors)
                or len(np.unique(self.particles, axis=0)) < FEWEST_DISTINCT * count
            ):
                return False
            self.probability *= len(survivors) / count
            self.particles = survivors[np.resize(self.rng.permutation(len(survivors)), count)]
            self._move(self._closed + [wall.lowered(level) for wall in walls], others, level)
        self._closed += walls
        self._closed_others += others
        return True

    def run(self, known: WorkingSet) -> float:
        """The estimate: 0 if it is under ``SMALLEST``, and NaN if the particles collapse.

        It begins with ``known``, which should hold the walls that matter most, and finds the rest.
        """
        domain = known.domain
        for _ in range(MAX_STAGES):
            if not self._close_in(known):
                return np.nan
            if self.probability <= SMALLEST:
                return 0.0
            inside = domain.contains_each(self.particles)
            if inside.mean() > MOSTLY_INSIDE:
                break
            known = WorkingSet(domain)
            for x in self.particles[~inside][:LEARNED_FROM]:
                known.learn(x)
        return self.probability * float(inside.mean()) if inside.any() else np.nan


def _lowest(depths: list[Depths], xs: Array) -> Array:
    return np.hstack([np.full((len(xs), 1), np.inf), *(each(xs) for each in depths)]).min(axis=1)
