"""The papers' random walk, with three rules for a proposal outside the domain."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np

from pymc_regularity.base.errors import InfeasibleError
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.adaptation import StepSize
from pymc_regularity.numerics.chains.chain import Chain, Problem, Statistics
from pymc_regularity.numerics.walls.working_set import WorkingSet

Rule = Literal["reject", "redraw", "redraw-uncorrected"]
RULES: tuple[Rule, ...] = get_args(Rule)
MAX_REDRAWS = 100_000
# Best for a normal density: this scale over the root of the dimension, and about this acceptance
# (Roberts, Gelman and Gilks 1997)
BEST_SCALE = 2.38
BEST_ACCEPTANCE = 0.25


class RandomWalkChain(Chain):
    """A Metropolis random walk with normal proposals, and ``moves`` of them to a draw.

    ``rule`` says what follows a proposal outside the domain. With ``adapt``, tuning learns the
    proposals' covariance and size. Without it, the start's ``scale`` is their root covariance.
    """

    def __init__(self, problem: Problem, rule: Rule, moves: int, adapt: bool) -> None:
        no_walls = problem.start._replace(known=WorkingSet(problem.domain))
        super().__init__(problem._replace(start=no_walls))
        self.rule = rule
        self.moves = moves
        self.adapt = adapt
        first = BEST_SCALE / np.sqrt(self.dimensions) if adapt else 1.0
        self.step_size = StepSize(first, BEST_ACCEPTANCE)

    def _propose(self, x: Array, rng: np.random.Generator) -> Array:
        return x + self.step_size.value * (self.scale @ rng.standard_normal(len(x)))

    def _until_regular(self, x: Array, rng: np.random.Generator) -> tuple[Array, int]:
        for tries in range(1, MAX_REDRAWS):
            if self.domain.contains(y := self._propose(x, rng)):
                return y, tries
        raise InfeasibleError(
            f"None of {MAX_REDRAWS:,} proposals was regular. Use a smaller proposal covariance, "
            "irregular='reject', or the default sampler."
        )

    def _candidate(self, x: Array, rng: np.random.Generator) -> tuple[Array, float, int]:
        """A proposal, the factor on its density ratio, and the irregular proposals met first."""
        if self.rule == "reject":
            y = self._propose(x, rng)
            return (y, 1.0, 0) if self.domain.contains(y) else (y, 0.0, 1)
        y, tries = self._until_regular(x, rng)
        if self.rule == "redraw-uncorrected":
            return y, 1.0, tries - 1
        # Redrawing divides the proposal density by the chance of a regular proposal. These
        # counts stand in exactly for the ratio of that chance at x and at y.
        to_second = tries + self._until_regular(x, rng)[1]
        return y, self._until_regular(y, rng)[1] / (to_second - 1), tries - 1

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The position after ``moves`` proposals from ``x``, and their statistics."""
        height = self.density(x)[0]
        accepted = irregular = 0
        tuning = tuning and self.adapt
        for _ in range(self.moves):
            y, factor, discarded = self._candidate(x, rng)
            reached = self.density(y)[0] if factor else -np.inf
            chance = 0.0
            if reached > -np.inf:
                chance = np.exp(min(0.0, np.log(factor) + reached - height))
            if rng.random() < chance:
                x = y
                height = reached
                accepted += 1
            irregular += discarded
            if tuning:
                # Redraws count against the scale, or a flat density would let it grow for ever.
                self.step_size.update(chance / np.sqrt(1 + discarded))
                self.windows.add(x)
        if tuning and self.adapt_metric(x):
            self.step_size.loosen()
        return x, {
            "acceptance": accepted / self.moves,
            "irregular": irregular,
            "scale": self.step_size.value,
        }
