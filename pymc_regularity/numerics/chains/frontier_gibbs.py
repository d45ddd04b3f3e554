"""Nakatsuma's Gibbs sampler for the two-piece normal regression."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.chains.adaptation import refined_scale
from pymc_regularity.numerics.chains.blocks import BlockChain
from pymc_regularity.numerics.chains.hit_and_run import HitAndRunChain, TwoPieceRegression
from pymc_regularity.numerics.chains.two_piece_lines import frontier_sweeps
from pymc_regularity.numerics.optimisation.densities import Density, Start
from pymc_regularity.numerics.walls.domain import Domain

MAX_SWEEPS = 40
MAX_CURVED_SWEEPS = 4  # these run line by line in Python


class FrontierArrays(NamedTuple):
    """A regression; the prior's sum of squares is ``|prior_rows @ beta + prior_offset|^2``."""

    design: Array
    response: Array
    prior_rows: Array
    prior_offset: Array
    shape: float
    rate: float
    intercept: Array  # the direction in which only the intercept moves


class FrontierChain(BlockChain, HitAndRunChain):
    """Its state is the coefficients, log omega and logit gamma; the domain is the coefficients'."""

    statistics = ("acceptance",)

    def __init__(
        self, arrays: FrontierArrays, density: Density, domain: Domain, start: Start
    ) -> None:
        self.arrays, self.most_moves = arrays, MAX_CURVED_SWEEPS if domain.curved else MAX_SWEEPS
        self.follow, self.width = np.zeros(len(start.point)), 1.0
        super().__init__(density, domain, start, False, None)

    def set_metric(self, center: Array, scale: Array) -> None:
        super().set_metric(center, scale)
        design, response, rows, offset, shape, rate, intercept = self.arrays
        data = np.ascontiguousarray((design @ scale).T), response - design @ center
        self._fixed = *data, rows @ scale, offset + rows @ center, shape, rate
        along = self.whiten @ intercept
        self._special = np.array([along / np.linalg.norm(along), self.whiten @ self.follow])

    def _given_scales(self, state: Array) -> TwoPieceRegression:
        design, response, rows, offset = self.arrays[:4]
        variance = np.exp(2 * state[-2])
        left, right = (1 + np.exp(state[-1] * np.array([-1.0, 1.0]))) ** 2 / variance
        return TwoPieceRegression(
            design, response, left, right, rows.T @ rows / variance, -offset @ rows / variance
        )

    def _compiled(
        self, state: Array, rng: np.random.Generator, count: int, sweeps: int, lines: int
    ) -> Array:
        states = np.tile(state, (count, 1))
        states[0, :-2] = self.whiten @ (state[:-2] - self.center)
        frontier_sweeps(
            *self._fixed, *self.walls[:3], self._special, self.width, lines, sweeps, states, rng
        )
        states[:, :-2] = self.center + states[:, :-2] @ self.scale.T
        return states

    def _line_by_line(self, state: Array, rng: np.random.Generator) -> Array:
        """A sweep that never leaves the domain, for curved walls, which the kernel cannot see."""
        beta = self.sweep(state[:-2], self._given_scales(state), rng, tuning=self.moves is None)[0]
        state = np.append(beta, state[-2:])
        [moved] = self._compiled(state, rng, 1, 3, lines=0)
        return moved if self.domain.contains(moved[:-2]) else state

    def propose(
        self, x: Array, rng: np.random.Generator, count: int, moves: int
    ) -> tuple[Array, Array]:
        if not self.domain.curved:
            return self._compiled(x, rng, count, moves, self.dimensions), np.ones((count, 1))
        states = [x := self._line_by_line(x, rng) for _ in range(count * moves)]
        return np.array(states[moves - 1 :: moves]), np.ones((count, 1))

    def tuning_moves(self) -> int:
        return 1 if self.domain.curved else 1 + min(5, len(self.working_set) // 4)

    def tune(self, x: Array, iterations: int, acceptance: float) -> None:
        """Gamma and the intercept move together: learn that line, and the metric across it."""
        if (moves := self.windows.advance(iterations)) is None:
            return
        beta, logit = moves[:, :-2], moves[:, -1] - moves[:, -1].mean()
        if logit.any():
            self.follow, self.width = logit @ beta / (logit @ logit), 3 * logit.std()
        if self.domain.curved:
            self.follow = self.follow * self.arrays.intercept
        self.set_metric(
            beta.mean(axis=0), refined_scale(beta - np.outer(logit, self.follow), self.scale)
        )
