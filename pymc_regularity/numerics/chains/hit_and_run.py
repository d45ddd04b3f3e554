"""Hit-and-Run: draws along random lines, kept to the part of each line in the domain."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.chain import Chain, Problem, Statistics
from pymc_regularity.numerics.chains.two_piece_lines import FAR, draw_on_line, random_frame
from pymc_regularity.numerics.chains.two_piece_sweeps import MAX_SHRINKS
from pymc_regularity.numerics.walls.motion import chord, new_line, set_position

SLICE_WIDTH = 3.0  # standard deviations: about a slice of a normal density
MAX_WIDTHS = 1_000  # of a slice; they are shared out at random between its sides (Neal 2003)


class TwoPieceRegression(NamedTuple):
    """Errors ``response - design @ x``; the log prior is ``pull @ x - x @ precision @ x / 2``."""

    design: Array
    response: Array
    left: float  # the precision of an error that is not positive
    right: float
    precision: Array
    pull: Array

    def sampler_along(
        self, x: Array, direction: Array, rng: np.random.Generator
    ) -> Callable[[float, float], float]:
        """Exact draws of the multiple of ``direction``, between two bounds."""
        errors = self.response - self.design @ x
        rates = self.design @ direction
        precision = direction @ self.precision @ direction
        pull = (self.pull - self.precision @ x) @ direction
        return lambda low, high: draw_on_line(
            errors, rates, self.left, self.right, precision, pull, low, high, rng
        )


def _slice(
    chain: Chain, x: Array, direction: Array, ends: tuple[float, float], rng: np.random.Generator
) -> tuple[float, float, float]:
    """A level under the density, and an interval stepped out around the slice at it."""
    level = chain.density(x)[0] - rng.standard_exponential()
    low = -SLICE_WIDTH * rng.random()
    high = low + SLICE_WIDTH
    to_left = rng.integers(MAX_WIDTHS)
    for _ in range(to_left):
        if low < ends[0] or not chain.density(x + low * direction)[0] > level:
            break
        low -= SLICE_WIDTH
    for _ in range(MAX_WIDTHS - 1 - to_left):
        if high > ends[1] or not chain.density(x + high * direction)[0] > level:
            break
        high += SLICE_WIDTH
    return level, max(low, ends[0]), min(high, ends[1])


def sweep_lines(
    chain: Chain, x: Array, model: TwoPieceRegression | None, rng: np.random.Generator, tuning: bool
) -> tuple[Array, int]:
    """One line in each direction of a random frame. Also counts the irregular draws."""
    irregular = 0
    for axis in random_frame(chain.dimensions, rng):
        direction = chain.scale @ axis
        line = new_line(chain.walls)
        set_position(chain.walls, chain.whiten @ (x - chain.center), line)
        low, high = chord(chain.walls, line, axis, FAR)
        if model is None:
            level, low, high = _slice(chain, x, direction, (low, high), rng)
        draw = rng.uniform if model is None else model.sampler_along(x, direction, rng)
        for _ in range(MAX_SHRINKS):
            at = draw(low, high)
            y = x + at * direction
            if model is not None or chain.density(y)[0] > level:
                if chain.domain.contains(y):
                    x = y
                    break
                irregular += 1
                if tuning:
                    chain.add_walls(y)
            # Shrinking toward the current point keeps the move reversible (Neal 2003).
            low, high = (at, high) if at < 0 else (low, at)
    return x, irregular


class HitAndRunChain(Chain):
    """Moves along random lines, by exact draws or else by slice sampling (Neal 2003).

    ``regression`` gives the current conditional, if that is one that can be drawn exactly.
    """

    def __init__(
        self, problem: Problem, regression: Callable[[], TwoPieceRegression] | None
    ) -> None:
        super().__init__(problem)
        self.regression = regression

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """One sweep of lines from ``x``, and its statistics."""
        model = None if self.regression is None else self.regression()
        x, irregular = sweep_lines(self, x, model, rng, tuning)
        if tuning:
            self.windows.add(x)
            self.adapt_metric(x)
        return x, {"acceptance": 1.0, "irregular": irregular}

    def forget_idle_walls(self) -> None:
        """Chords are not counted as hits, so every wall stays."""
