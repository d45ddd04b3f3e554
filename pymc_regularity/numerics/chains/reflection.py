"""Hamiltonian Monte Carlo that bounces off walls, with a dense metric learned in tuning."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.chains import leapfrog
from pymc_regularity.numerics.chains.adaptation import StepSize
from pymc_regularity.numerics.chains.blocks import BlockChain
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.densities import Density, Start
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.motion import scratch

TARGET_ACCEPT = 0.88  # above the usual 0.8: gradients are cheap here, next to storing a draw
CURVED_TARGET_ACCEPT = 0.65  # ending past a curved wall is a rejection too, and steps are dear


class ReflectingChain(BlockChain):
    statistics = ("acceptance", "bounces", "gradients")
    most_moves = 8

    def __init__(
        self,
        density: Density,
        domain: Domain,
        start: Start,
        conditional: bool = False,
        target_accept: float | None = None,
        moves: int | None = None,
    ) -> None:
        super().__init__(density, domain, start, conditional)
        target_accept = target_accept or (CURVED_TARGET_ACCEPT if domain.curved else TARGET_ACCEPT)
        self.step_size = StepSize(0.3, target_accept, largest=1.2)
        self.moves = moves

    def set_metric(self, center: Array, scale: Array) -> None:
        super().set_metric(center, np.ascontiguousarray(scale))
        self._regression = None
        if isinstance(self.density, Regression) and not self.domain.curved:
            self._regression = self.density.substitute(center, scale).arguments

    def _run_in_python(self, x: Array, vectors: Array, *rest: Array) -> None:
        vectors[leapfrog.CENTER], vectors[leapfrog.MAPPED] = self.center, x
        mapped, arguments = vectors[leapfrog.MAPPED], (self.scale, vectors, *rest)
        mirror = vectors[leapfrog.MIRROR]
        density, curved, advance = self.density, self.domain.curved, leapfrog.advance_mapped
        with np.errstate(all="ignore"):
            while advance(*density(mapped), *arguments):
                if curved:
                    normal = self.domain.curved_normal(mapped, self.scale)
                    # With no direction to reflect in, NaN rejects the trajectory.
                    mirror[:] = 0.0 if normal is None else normal if normal.any() else np.nan

    def propose(
        self, x: Array, rng: np.random.Generator, count: int, moves: int
    ) -> tuple[Array, Array]:
        state = leapfrog.new_state(
            self.whiten @ (x - self.center), self.step_size.value, count * moves, rng
        )
        walls = *self.walls, scratch(self.walls.slopes, self.walls.sizes)
        if self._regression is None:
            self._run_in_python(x, *state, *walls)
        else:
            leapfrog.run_regression(*self._regression, *state, *walls)
        results = state[2].reshape(count, moves, -1)
        measured = results[:, :, leapfrog.ACCEPTANCE :].sum(axis=1)
        measured[:, 0] /= moves
        return self.center + results[:, -1, : len(x)] @ self.scale.T, measured

    def tune(self, x: Array, iterations: int, acceptance: float) -> None:
        self.step_size.update(acceptance, iterations * self.tuning_moves())
        if self.adapt_metric(x, iterations):
            self.step_size.loosen()
