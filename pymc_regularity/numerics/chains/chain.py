"""What the Markov chains share: a start of their own, a metric and a working set of walls."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.chains.adaptation import Windows, refined_scale
from pymc_regularity.numerics.optimisation.densities import Density, Start, curvature_scale
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.motion import Walls, normalize, substitute

Statistics = dict[str, float]
SETTLING = 40  # tuning iterations in which other variables may still be far from their posterior


def scattered_start(
    start: Start, domain: Domain, density: Density, rng: np.random.Generator
) -> Array:
    """A random regular point about a standard deviation from the common start."""
    floor = density(start.point)[0] - 5 * len(start.point)
    for shrink in 0.85 ** np.arange(100):
        x = start.point + shrink * start.scale @ rng.standard_normal(len(start.point))
        if density(x)[0] > floor and domain.contains(x):
            return x
    return start.point.copy()


class Chain:
    """Works in ``u``, where ``x = center + scale @ u``.

    ``conditional`` says that the density also depends on variables that another sampler moves.
    """

    def __init__(
        self, density: Density, domain: Domain, start: Start, conditional: bool = False
    ) -> None:
        self.density, self.domain, self.conditional = density, domain, conditional
        self.dimensions = len(start.point)
        self.working_set = list(start.walls)
        self.windows = Windows()
        self.set_metric(start.point, start.scale)

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        raise NotImplementedError

    def set_metric(self, center: Array, scale: Array) -> None:
        self.center, self.scale, self.whiten = center, scale, np.linalg.inv(scale)
        self.walls = Walls.stack(self.in_metric(self.working_set), self.dimensions)

    def in_metric(self, walls: list[Array]) -> list[Array]:
        return [normalize(substitute(wall, self.center, self.scale)) for wall in walls]

    def add_walls(self, irregular: Array) -> None:
        """Only in tuning: a chain whose walls kept changing would not be Markov."""
        new = [cut.wall for cut in self.domain.cuts(irregular)]
        self.working_set += new
        added = Walls.stack(self.in_metric(new), self.dimensions)
        added.hits[:] = 1
        self.walls = Walls(*map(np.concatenate, zip(self.walls, added, strict=True)))

    def adapt_metric(self, x: Array, iterations: int = 1) -> bool:
        """End some tuning iterations. Returns whether the metric changed."""
        moves = self.windows.advance(iterations)
        if self.conditional and self.windows.iteration <= SETTLING:
            self.windows.discard()
            self.set_metric(x, curvature_scale(self.density, x, self.scale, trust=0.5))
        elif moves is not None:
            self.forget_idle_walls()
            self.set_metric(moves.mean(axis=0), refined_scale(moves, self.scale))
        else:
            return False
        return True

    def forget_idle_walls(self) -> None:
        if self.walls.hits.any():
            pairs = zip(self.working_set, self.walls.hits, strict=True)
            self.working_set = [wall for wall, hits in pairs if hits]
