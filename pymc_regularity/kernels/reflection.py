"""Hamiltonian Monte Carlo that bounces off walls.

Trajectories reflect inside a working set of walls, a superset of the domain. That kernel is
reversible, so rejecting an end point outside the domain leaves the truncated density invariant.
"""

from __future__ import annotations

import numpy as np

from pymc_regularity.arrays import Array
from pymc_regularity.kernels.adaptation import StepSize, moves_per_draw
from pymc_regularity.kernels.chain import Chain, Statistics
from pymc_regularity.kernels.domain import Domain
from pymc_regularity.kernels.matrices import inner, kernel
from pymc_regularity.kernels.optimization import Density, Start
from pymc_regularity.kernels.regression import Regression, log_density
from pymc_regularity.kernels.walls import drift, heights

TRAJECTORY_TIME = (1.2, 2.2)  # around a quarter period of a standard normal
MAX_STEPS = 300
MAX_MOVES = 8


@kernel
def leapfrog_plan(uniform: float, step_size: float) -> tuple[int, float]:
    time = TRAJECTORY_TIME[0] + uniform * (TRAJECTORY_TIME[1] - TRAJECTORY_TIME[0])
    steps = min(MAX_STEPS, max(1, int(time / step_size + 0.5)))
    return steps, min(time / steps, 1.25 * step_size)


@kernel
def acceptance_of(energy_lost: float) -> float:
    return 1.0 if energy_lost >= 0 else np.exp(energy_lost) if energy_lost < 0 else 0.0


@kernel
def regression_moves(
    design: Array,
    response: Array,
    rows: int,
    slopes: Array,
    offsets: Array,
    sizes: Array,
    hits: Array,
    u: Array,
    velocities: Array,
    uniforms: Array,
    step_size: float,
) -> tuple[Array, float, int, int]:
    """One move for each row of ``velocities``: the end, mean acceptance, bounces and steps."""
    gradient = np.empty(len(u))
    height = log_density(design, response, rows, u, gradient)
    acceptance, bounces, total_steps = 0.0, 0, 0
    for move in range(len(velocities)):
        position, velocity, force = u.copy(), velocities[move], gradient.copy()
        values = heights(slopes, offsets, position)
        energy, reached = 0.5 * inner(velocity, velocity) - height, height
        steps, size = leapfrog_plan(uniforms[move, 0], step_size)
        for _ in range(steps):
            for j in range(len(u)):
                velocity[j] += 0.5 * size * force[j]
            bounced = drift(slopes, sizes, hits, values, position, velocity, size)
            if bounced < 0:
                reached = -np.inf
                break
            reached = log_density(design, response, rows, position, force)
            for j in range(len(u)):
                velocity[j] += 0.5 * size * force[j]
            bounces, total_steps = bounces + bounced, total_steps + 1
        chance = acceptance_of(energy - 0.5 * inner(velocity, velocity) + reached)
        acceptance += chance / len(velocities)
        if uniforms[move, 1] < chance:
            u, gradient, height = position, force, reached
    return u, acceptance, bounces, total_steps


class ReflectingChain(Chain):
    def __init__(
        self,
        density: Density,
        domain: Domain,
        start: Start,
        conditional: bool = False,
        target_accept: float = 0.8,
        moves: int | None = None,
    ) -> None:
        super().__init__(density, domain, start, conditional)
        self.step_size = StepSize(0.3, target_accept, largest=1.2)
        self.moves = moves

    def set_metric(self, center: Array, scale: Array) -> None:
        super().set_metric(center, scale)
        self._regression = None
        if isinstance(self.density, Regression) and not self.domain.curved:
            self._regression = self.density.substitute(center, scale).arguments()

    def move(self, x: Array, rng: np.random.Generator, count: int) -> tuple[Array, float, int, int]:
        """``count`` moves inside the working set: the end, mean acceptance, bounces and steps."""
        u = self.whiten @ (x - self.center)
        random = rng.standard_normal((count, len(u))), rng.random((count, 2))
        if self._regression is None:
            with np.errstate(all="ignore"):
                u, *counts = self._general_moves(u, *random)
        else:
            u, *counts = regression_moves(
                *self._regression, *self.walls, u, *random, self.step_size.value
            )
        return self.center + self.scale @ u, *counts  # type: ignore[return-value]

    def _force(self, u: Array) -> tuple[float, Array]:
        height, gradient = self.density(self.center + self.scale @ u)
        return height, gradient @ self.scale

    def _curved_normal(self, u: Array) -> Array | None:
        """Where a curved constraint fails, the direction in which the worst one improves."""
        x = self.center + self.scale @ u
        for curved in self.domain.curved:
            margins = curved.margins(x[None])[0]
            worst = margins.argmin()
            if not margins[worst] >= 0:
                return curved.tangents(x, self.scale, np.array([worst]))[0, 1:]
        return None

    def _general_moves(
        self, u: Array, velocities: Array, uniforms: Array
    ) -> tuple[Array, float, int, int]:
        slopes, offsets, sizes, hits = self.walls
        height, gradient = self._force(u)
        acceptance, bounces, total_steps = 0.0, 0, 0
        for velocity, (length, threshold) in zip(velocities, uniforms, strict=True):
            position, force, reached, normal = u.copy(), gradient, height, None
            values = heights(slopes, offsets, position)
            energy = 0.5 * velocity @ velocity - height
            steps, size = leapfrog_plan(length, self.step_size.value)
            velocity += 0.5 * size * force
            for remaining in range(steps - 1, -1, -1):
                bounced = drift(slopes, sizes, hits, values, position, velocity, size)
                reached, force = self._force(position)
                if bounced < 0 or not reached > -np.inf:
                    reached = -np.inf
                    break
                normal = self._curved_normal(position) if self.domain.curved else None
                if normal is None:
                    velocity += (size if remaining else 0.5 * size) * force
                else:
                    # Past a curved wall, reflect between the half kicks. The mirror depends on
                    # the position alone, so the path stays reversible (Betancourt 2011).
                    velocity += 0.5 * size * force
                    velocity -= 2 * (normal @ velocity) / (normal @ normal) * normal
                    velocity += 0.5 * size * force
                bounces, total_steps = bounces + bounced + (normal is not None), total_steps + 1
            lost = energy - 0.5 * velocity @ velocity + reached
            chance = acceptance_of(lost) if normal is None else 0.0
            acceptance += chance / len(velocities)
            if threshold < chance:
                u, gradient, height = position, force, reached
        return u, acceptance, bounces, total_steps

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        if not tuning and self.moves is None:
            recent = self.windows.recent()
            self.moves = 2 if recent is None else moves_per_draw(recent, MAX_MOVES)
        # A metric in many dimensions needs more moves than there are tuning iterations.
        rounds, count = (1 + self.dimensions // 20, 1) if tuning else (1, self.moves or 1)
        irregular = 0
        for _ in range(rounds):
            end, acceptance, bounces, steps = self.move(x, rng, count)
            if self.domain.contains(end):
                x = end
            else:
                irregular += 1
                if tuning:
                    self.add_walls(end)
            if tuning:
                self.step_size.update(acceptance)
                self.windows.add(x)
        if tuning and self.adapt_metric(x):
            self.step_size.loosen()
        return x, {
            "acceptance": acceptance,
            "irregular": irregular,
            "bounces": bounces,
            "gradients": steps,
            "walls": len(self.working_set),
        }
