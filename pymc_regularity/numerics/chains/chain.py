"""What the Markov chains share: a start of their own, a metric and a working set of walls."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.adaptation import Windows, refined_scale
from pymc_regularity.numerics.optimisation.densities import curvature_scale
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.starts import Start, with_barrier
from pymc_regularity.numerics.walls.domain import PRIOR_BOUNDS, Domain
from pymc_regularity.numerics.walls.motion import Walls
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.working_set import WorkingSet

Statistics = dict[str, float]
SETTLING = 40  # tuning iterations in which other variables may still be far from their posterior


class Problem(NamedTuple):
    """What a chain samples: a density, truncated to a domain, and where to start.

    ``conditional`` says that the density also depends on variables that another step moves.
    """

    density: Density
    domain: Domain
    start: Start
    conditional: bool = False

    def without_walls(self) -> Problem:
        """The same density and start, on the whole space."""
        nothing = Domain()
        return self._replace(domain=nothing, start=self.start._replace(known=WorkingSet(nothing)))


class Chain(ABC):
    """A Markov chain for a ``Problem``.

    It works in whitened coordinates ``u``, where ``x = center + scale @ u``. ``known`` is its
    working set, and ``walls`` holds that set's walls in ``u``.
    """

    draws_ahead = 100  # at most, in a block; 1 if other moves may come between two draws

    def __init__(self, problem: Problem) -> None:
        self.density, self.domain, start, self.conditional = problem
        self.dimensions = len(start.point)
        self.known = start.known.copy()
        self.softened = with_barrier(self.density, start.known.prior_bounds)  # for its curvature
        self.windows = Windows()
        self.set_metric(start.point, start.scale)

    @abstractmethod
    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The next draw after ``x``, and its statistics. While ``tuning``, the chain adapts."""

    def set_metric(self, center: Array, scale: Array) -> None:
        """Take new whitened coordinates, and express the known walls in them."""
        self.center = center
        self.scale = np.ascontiguousarray(scale)
        self.whiten = np.linalg.inv(scale)
        self._in_u: list[Wall] = []
        self._stack_walls()

    def _stack_walls(self) -> None:
        """Stack the known walls, of which the first few may be in ``u`` already."""
        cuts = self.known.cuts[len(self._in_u) :]
        added = [cut.wall.substitute(self.center, self.scale).normalized() for cut in cuts]
        self._in_u = self._in_u + added
        self.walls = Walls.stack(self._in_u, self.dimensions)

    def add_walls(self, irregular: Array) -> None:
        """Add the walls that the point ``irregular`` violates to the working set.

        Call it only in tuning: a chain whose walls kept changing would not be Markov.
        """
        self.known.learn(irregular)
        hits = self.walls.hits
        self._stack_walls()
        self.walls.hits[:] = np.append(hits, np.ones(len(self._in_u) - len(hits)))

    def adapt_metric(self, x: Array, iterations: int = 1) -> bool:
        """End some tuning iterations. Returns whether the metric changed."""
        moves = self.windows.advance(iterations)
        if self.conditional and self.windows.iteration <= SETTLING:
            self.windows.discard()
            self.set_metric(x, curvature_scale(self.softened, x, self.scale, power=0.5))
        elif moves is not None:
            self.forget_idle_walls()
            self.set_metric(moves.mean(axis=0), refined_scale(moves, self.scale))
        else:
            return False
        return True

    def forget_idle_walls(self) -> None:
        """Drop the walls that have had no bounce under this metric, unless none has had one.

        A prior's bounds stay: past one the density may be NaN, which would not bring it back.
        """
        if self.walls.hits.any():
            pairs = zip(self.known.cuts, self.walls.hits, strict=True)
            self.known.cuts = [cut for cut, hits in pairs if hits or cut.name == PRIOR_BOUNDS]
