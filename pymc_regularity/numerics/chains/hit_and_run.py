"""Hit-and-Run: draws along random lines, kept to the part of each line in the domain."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.chains.chain import Chain, Statistics
from pymc_regularity.numerics.chains.two_piece_lines import FAR, draw_on_line, random_frame
from pymc_regularity.numerics.optimisation.densities import Density, Start
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.motion import HEIGHTS, chord, fill_heights, scratch

SLICE_WIDTH = 3.0  # standard deviations
MAX_SHRINKS = 200


class TwoPieceRegression(NamedTuple):
    """Errors ``response - design @ x``; the log prior is ``pull @ x - x @ precision @ x / 2``."""

    design: Array
    response: Array
    left: float
    right: float
    precision: Array
    pull: Array


class HitAndRunChain(Chain):
    """``regression`` gives the current conditional, if it is one that can be drawn exactly."""

    def __init__(
        self,
        density: Density,
        domain: Domain,
        start: Start,
        conditional: bool,
        regression: Callable[[], TwoPieceRegression] | None,
    ) -> None:
        super().__init__(density, domain, start, conditional)
        self.regression = regression

    def _exact(
        self, model: TwoPieceRegression, x: Array, direction: Array, rng: np.random.Generator
    ) -> Callable[[float, float], float]:
        line = model.response - model.design @ x, model.design @ direction, model.left, model.right
        prior = (
            direction @ model.precision @ direction,
            (model.pull - model.precision @ x) @ direction,
        )
        return lambda low, high: draw_on_line(*line, *prior, low, high, rng)

    def _slice(
        self, x: Array, direction: Array, ends: tuple[float, float], rng: np.random.Generator
    ) -> tuple[float, float, float]:
        """A level under the density, and an interval stepped out around the slice at it."""
        level = self.density(x)[0] - rng.standard_exponential()
        low = -SLICE_WIDTH * rng.random()
        high, to_left = low + SLICE_WIDTH, rng.integers(1_000)
        for _ in range(to_left):
            if low < ends[0] or not self.density(x + low * direction)[0] > level:
                break
            low -= SLICE_WIDTH
        for _ in range(999 - to_left):
            if high > ends[1] or not self.density(x + high * direction)[0] > level:
                break
            high += SLICE_WIDTH
        return level, max(low, ends[0]), min(high, ends[1])

    def sweep(
        self, x: Array, model: TwoPieceRegression | None, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, int]:
        """One line in each direction of a random frame. Also counts the irregular draws."""
        irregular = 0
        for axis in random_frame(self.dimensions, rng):
            slopes, offsets, sizes, _ = self.walls
            work, direction = scratch(slopes, sizes), self.scale @ axis
            fill_heights(slopes, offsets, self.whiten @ (x - self.center), work[HEIGHTS])
            low, high = chord(slopes, sizes, axis, FAR, work)
            if model is None:
                level, low, high = self._slice(x, direction, (low, high), rng)
            draw = rng.uniform if model is None else self._exact(model, x, direction, rng)
            for _ in range(MAX_SHRINKS):
                y = x + (at := draw(low, high)) * direction
                if model is not None or self.density(y)[0] > level:
                    if self.domain.contains(y):
                        x = y
                        break
                    irregular += 1
                    if tuning:
                        self.add_walls(y)
                # Shrinking toward the current point keeps the move reversible (Neal 2003).
                low, high = (at, high) if at < 0 else (low, at)
        return x, irregular

    def forget_idle_walls(self) -> None:
        """Chords are not counted as hits, so every wall stays."""

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        x, irregular = self.sweep(x, self.regression and self.regression(), rng, tuning)
        if tuning:
            self.windows.add(x)
            self.adapt_metric(x)
        return x, {"acceptance": 1.0, "irregular": irregular}
