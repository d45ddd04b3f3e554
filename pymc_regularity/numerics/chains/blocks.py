"""Chains that make their draws in blocks, which spreads Python's overhead over many.

A block moves inside the working set of walls, a superset of the domain, and is checked at once.
The first draw outside the domain is rejected and the rest of the block discarded. The inner
kernel is reversible, so that leaves the truncated density invariant.
"""

from __future__ import annotations

from abc import abstractmethod
from contextlib import nullcontext

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.adaptation import moves_per_draw
from pymc_regularity.numerics.chains.chain import Chain, Problem, Statistics
from pymc_regularity.numerics.linear.threads import one_blas_thread

TUNING_BLOCK = 10  # divides every window's end
THREADED = 40  # dimensions from which BLAS would start threads, and the chains fight over them
Measured = dict[str, Array]  # each statistic, for each draw


class BlockChain(Chain):
    """A chain that makes many draws at once, and hands them out one by one.

    A subclass writes ``propose`` and ``tune``. ``moves`` is the number of moves for each stored
    draw. By default it is chosen when tuning ends, up to ``most_moves``.
    """

    reported: tuple[str, ...]  # the statistics that go to PyMC, beside the size of the working set
    most_moves: int

    def __init__(self, problem: Problem, moves: int | None = None) -> None:
        super().__init__(problem)
        self.moves = moves  # for each stored draw; settled when tuning ends
        self._pending: list[tuple[Array, Statistics]] = []
        self._expected: tuple[bytes, bool] | None = None
        self._run_length = 1.0  # about how many draws pass between two that fail

    @abstractmethod
    def propose(
        self, x: Array, rng: np.random.Generator, count: int, moves: int
    ) -> tuple[Array, Measured]:
        """``count`` successive draws inside the working set. It also measures ``irregular``."""

    def tuning_moves(self) -> int:
        """The moves in one tuning iteration. A metric in many dimensions needs several."""
        return 1 + self.dimensions // 20

    @abstractmethod
    def tune(self, x: Array, iterations: int, measured: Measured) -> None:
        """Adapt to ``iterations`` tuning iterations that ended at ``x`` and gave ``measured``."""

    def _checked(
        self, x: Array, rng: np.random.Generator, count: int, moves: int, tuning: bool
    ) -> tuple[Array, Measured]:
        draws = np.empty((count, len(x)))
        measured: Measured = {}
        done = 0
        while done < count:
            # A third of a usual run wastes few proposals, and still spreads the cost of a check.
            ahead = min(count - done, 1 + int(self._run_length / 3))
            ends, statistics = self.propose(x, rng, ahead, moves)
            passed = self.domain.contains_each(ends[:, : self.dimensions])
            used = ahead if passed.all() else int(passed.argmin()) + 1
            draws[done : done + used] = ends[:used]
            for name, values in statistics.items():
                measured.setdefault(name, np.empty(count))[done : done + used] = values[:used]
            done += used
            self._run_length += used / 2
            if not passed[used - 1]:
                if tuning:
                    self.add_walls(ends[used - 1, : self.dimensions])
                draws[done - 1] = ends[used - 2] if used > 1 else x
                measured["irregular"][done - 1] += 1
                self._run_length /= 2
            x = draws[done - 1]
        return draws, measured

    def _block(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Measured]:
        if tuning:
            early = self.conditional or self.windows.iteration < 2 * TUNING_BLOCK
            iterations = 1 if early else TUNING_BLOCK
            moves = self.tuning_moves()
            draws, measured = self._checked(x, rng, iterations * moves, 1, True)
            self.windows.add(*draws)
            self.tune(draws[-1], iterations, measured)
            stored = slice(moves - 1, None, moves)
            return draws[stored], {name: values[stored] for name, values in measured.items()}
        if self.moves is None:
            recent = self.windows.recent()
            self.moves = 2 if recent is None else moves_per_draw(recent, self.most_moves)
        return self._checked(x, rng, 1 if self.conditional else self.draws_ahead, self.moves, False)

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The next draw of the block. A new block begins if ``x`` is not the last draw given."""
        if self._expected != (x.tobytes(), tuning) or not self._pending:
            with one_blas_thread() if self.dimensions >= THREADED else nullcontext():
                draws, measured = self._block(x, rng, tuning)
            names = (*self.reported, "walls")
            columns = [measured[name].tolist() for name in self.reported]
            rows = zip(*columns, [len(self.known)] * len(draws), strict=True)
            statistics = [dict(zip(names, row, strict=True)) for row in rows]
            self._pending = list(zip(draws, statistics, strict=True))[::-1]
        drawn = self._pending.pop()
        self._expected = drawn[0].tobytes(), tuning
        return drawn
