"""Chains that make their draws in blocks, which spreads Python's overhead over many.

A block moves inside the working set of walls, a superset of the domain, and is checked at once.
The first draw outside the domain is rejected and the rest of the block discarded. The inner
kernel is reversible, so that leaves the truncated density invariant.
"""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.chains.adaptation import moves_per_draw
from pymc_regularity.numerics.chains.chain import Chain, Statistics

BLOCK, TUNING_BLOCK = 100, 10


class BlockChain(Chain):
    statistics: tuple[str, ...]  # what ``propose`` measures, acceptance first
    most_moves: int
    moves: int | None = None  # for each stored draw; settled when tuning ends

    _pending: list[tuple[Array, Statistics]]
    _expected: tuple[bytes, bool] | None = None
    _run_length = 1.0  # about how many draws pass between two that fail

    def propose(
        self, x: Array, rng: np.random.Generator, count: int, moves: int
    ) -> tuple[Array, Array]:
        """``count`` successive draws inside the working set, and a row of statistics for each."""
        raise NotImplementedError

    def tuning_moves(self) -> int:
        """A metric in many dimensions needs more moves than there are tuning iterations."""
        return 1 + self.dimensions // 20

    def tune(self, x: Array, iterations: int, acceptance: float) -> None:
        raise NotImplementedError

    def _checked(
        self, x: Array, rng: np.random.Generator, count: int, moves: int, tuning: bool
    ) -> tuple[Array, Array]:
        draws, measured = np.empty((count, len(x))), np.zeros((count, len(self.statistics) + 1))
        done = 0
        while done < count:
            ahead = min(count - done, 1 + int(self._run_length / 3))
            ends, statistics = self.propose(x, rng, ahead, moves)
            passed = self.domain.contains_each(ends[:, : self.dimensions])
            used = ahead if passed.all() else int(passed.argmin()) + 1
            draws[done : done + used], measured[done : done + used, :-1] = (
                ends[:used],
                statistics[:used],
            )
            done += used
            self._run_length += used / 2
            if not passed[used - 1]:
                if tuning:
                    self.add_walls(ends[used - 1, : self.dimensions])
                draws[done - 1], measured[done - 1, -1] = ends[used - 2] if used > 1 else x, 1
                self._run_length /= 2
            x = draws[done - 1]
        return draws, measured

    def _block(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Array]:
        if tuning:
            early = self.conditional or self.windows.iteration < 2 * TUNING_BLOCK
            iterations, moves = 1 if early else TUNING_BLOCK, self.tuning_moves()
            draws, measured = self._checked(x, rng, iterations * moves, 1, True)
            self.windows.add(*draws)
            self.tune(draws[-1], iterations, float(measured[:, 0].mean()))
            return draws[moves - 1 :: moves], measured[moves - 1 :: moves]
        if self.moves is None:
            recent = self.windows.recent()
            self.moves = 2 if recent is None else moves_per_draw(recent, self.most_moves)
        return self._checked(x, rng, 1 if self.conditional else BLOCK, self.moves, False)

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        if self._expected != (x.tobytes(), tuning) or not self._pending:
            draws, measured = self._block(x, rng, tuning)
            names, walls = (*self.statistics, "irregular", "walls"), len(self.working_set)
            statistics = [dict(zip(names, (*row, walls), strict=True)) for row in measured.tolist()]
            self._pending = list(zip(draws, statistics, strict=True))[::-1]
        drawn = self._pending.pop()
        self._expected = drawn[0].tobytes(), tuning
        return drawn
