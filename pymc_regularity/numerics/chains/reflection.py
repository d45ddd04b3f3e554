"""Hamiltonian Monte Carlo that bounces off walls, with a dense metric learned in tuning."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains import leapfrog
from pymc_regularity.numerics.chains.adaptation import StepSize, lag_one
from pymc_regularity.numerics.chains.blocks import BlockChain, Measured
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.chains.landscape import Landscape
from pymc_regularity.numerics.optimisation.densities import local_scale
from pymc_regularity.numerics.optimisation.peaks import Density

TARGET_ACCEPT = 0.88  # above the usual 0.8: gradients are cheap here, next to storing a draw
QUARTER_PERIOD = (1.2, 2.2)  # around pi / 2, after which a standard normal has forgotten its start
MAX_STEPS = 300
# In standard deviations. Leapfrog is unstable past 2; a step under the first means a wrong metric.
STEP_SIZES = (0.005, 1.2)
FIRST_STEP_SIZE = 0.3
STRETCHES = (0.02, 6.0)  # of the trajectory time
MOSTLY_BLOCKED = 0.6  # shorter trajectories then gain more in acceptance than they lose in reach
INSIDE = 0.86  # the share of substeps that end inside curved walls; with fewer, paths get lost
MOST_SUBSTEPS = 60
FEW_MOVES = 2


class ReflectingChain(BlockChain):
    """Hamiltonian Monte Carlo that reflects off the walls of its working set.

    A trajectory lasts about a quarter of a standard normal's period, times ``stretch`` and
    ``caution``. Tuning learns those two, the step size, the metric and the walls.
    """

    reported = ("acceptance", "irregular", "bounces", "gradients", "diverging", "energy")
    most_moves = 8
    _landscape: Landscape

    def __init__(
        self, problem: Problem, target_accept: float | None = None, moves: int | None = None
    ) -> None:
        super().__init__(problem, moves)
        self.step_size = StepSize(FIRST_STEP_SIZE, target_accept or TARGET_ACCEPT, *STEP_SIZES)
        self.stretch = 1.0  # grows while moves stay correlated
        self.caution = StepSize(1.0, 1 - MOSTLY_BLOCKED, STRETCHES[0], 1.0)  # shrinks if blocked
        self.substep = StepSize(1.0, INSIDE, 1 / MOST_SUBSTEPS, 1.0)  # as a fraction of a step
        self._mixes_well = False

    def set_metric(self, center: Array, scale: Array) -> None:
        """Take new whitened coordinates, and express the density and all walls in them."""
        super().set_metric(center, scale)
        self._watch()

    def add_walls(self, irregular: Array) -> None:
        """Add what the point ``irregular`` violates to the working set, curved walls too."""
        super().add_walls(irregular)
        self._watch()

    def set_density(self, density: Density) -> None:
        """For the next draw of a conditional problem that has no bounds of a prior."""
        if density is not self.density:
            self.density = self.softened = density
            normal_functions = self._landscape.normal_functions
            self._landscape = Landscape(density, normal_functions, self.center, self.scale)

    def _watch(self) -> None:
        normal_functions = [
            curved.normal_function(keys[:]) for curved, keys in self.known.watched()
        ]
        self._landscape = Landscape(self.density, normal_functions, self.center, self.scale)

    @property
    def _substeps(self) -> int:
        can_coast = self._landscape.takes_substeps and not len(self.walls.sizes)
        return round(1 / self.substep.value) if can_coast else 1

    def tuning_moves(self) -> int:
        """Few are enough once a window has shown the metric to be good."""
        return (
            min(super().tuning_moves(), FEW_MOVES) if self._mixes_well else super().tuning_moves()
        )

    def _plan(self, starts: Array, count: int, rng: np.random.Generator) -> leapfrog.Plan:
        times = self.stretch * self.caution.value * rng.uniform(*QUARTER_PERIOD, count)
        steps = np.clip(times / self.step_size.value + 0.5, 1, MAX_STEPS).astype(np.int64)
        return leapfrog.Plan(
            (starts - self.center) @ self.whiten.T,
            rng.standard_normal((count, self.dimensions)),
            steps,
            np.minimum(times / steps, 1.25 * self.step_size.value),
            rng.random(count),
            self._substeps,
        )

    def run(self, starts: Array, count: int, rng: np.random.Generator) -> leapfrog.Outcome:
        """``count`` moves in a row from one start, or one move from each of ``count`` starts."""
        plan = self._plan(starts, count, rng)
        outcome = self._landscape.run(self.walls, plan)
        return outcome._replace(ends=self.center + outcome.ends @ self.scale.T)

    def propose(
        self, x: Array, rng: np.random.Generator, count: int, moves: int
    ) -> tuple[Array, Measured]:
        """``count`` successive draws, ``moves`` trajectories apart, and their statistics."""
        outcome = self.run(x[None], count * moves, rng)
        last = slice(moves - 1, None, moves)
        totals = np.reshape(outcome[1:], (-1, count, moves)).sum(axis=2)
        total = leapfrog.Outcome(outcome.ends[last], *totals)
        return total.ends, {
            "acceptance": total.acceptance / moves,
            "accuracy": total.accuracy / moves,
            "blocked": total.blocked / moves,
            "irregular": total.blocked,
            "bounces": total.bounces,
            "gradients": total.gradients,
            "diverging": total.diverging > 0,
            "energy": outcome.energy[last],
        }

    def tune(self, x: Array, iterations: int, measured: Measured) -> None:
        """Adapt the step size, the trajectories' length and the metric to the latest moves."""
        moves = len(measured["accuracy"])
        accuracy = float(measured["accuracy"].sum()) / moves
        # Only the integrator's error sets the step: a shorter one would not avoid an unseen wall.
        self.step_size.update(accuracy, moves)
        if self._landscape.takes_substeps:
            tests = max(1.0, self._substeps * measured["gradients"].sum())
            self.substep.update(1 - measured["bounces"].sum() / tests, moves)
        self.caution.update(1 - float(measured["blocked"].sum()) / moves, moves)
        if self.step_size.value == STEP_SIZES[0] and accuracy < self.step_size.target / 2:
            with np.errstate(all="ignore"):
                self.set_metric(x, local_scale(self.softened, x, self.scale / 10))
            self.step_size.value = FIRST_STEP_SIZE
            self.step_size.loosen()
        before = self.scale
        latest = self.windows.latest
        if self.adapt_metric(x, iterations):
            self.step_size.loosen()
            if self.windows.latest is not None and self.windows.latest is not latest:
                self._adapt_length(self.windows.latest, before)

    def _adapt_length(self, moves: Array, old_scale: Array) -> None:
        """Lengthen trajectories while the slowest variable moves too little, and undo that.

        Under a right metric a move of time ``t`` leaves a correlation near ``cos t``. One that is
        left over 0.6 once the metric has settled comes from the density's shape: a funnel or a
        heavy tail. A metric that is still growing would explain it, so that case waits.
        """
        growth = np.linalg.norm(np.linalg.solve(old_scale, self.scale), 2)
        slowest = lag_one(moves).max() - 1 / np.sqrt(len(moves))
        self._mixes_well = bool(slowest < 0.6 and growth < 2)
        if slowest > 0.6 and growth < 2 and not self.conditional:
            self.stretch = min(STRETCHES[1], 1.6 * self.stretch)
        elif slowest < 0.2:
            self.stretch = max(1.0, self.stretch / 1.6)
