"""Nakatsuma's Gibbs sampler for the two-piece normal regression."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_regularity.arrays import Array
from pymc_regularity.kernels.adaptation import moves_per_draw, refined_scale
from pymc_regularity.kernels.chain import Statistics
from pymc_regularity.kernels.domain import Domain
from pymc_regularity.kernels.hit_and_run import HitAndRunChain, TwoPieceRegression
from pymc_regularity.kernels.optimization import Density, Start
from pymc_regularity.kernels.two_piece import frontier_sweeps

MAX_SWEEPS = 40
MAX_CURVED_SWEEPS = 4  # these run line by line in Python


class FrontierArrays(NamedTuple):
    """The prior is ``omega ** -(shape + 1) exp(-(|rows @ beta + offset| ** 2 + rate) / (2 omega ** 2))``."""

    design: Array
    response: Array
    prior_rows: Array
    prior_offset: Array
    shape: float
    rate: float
    intercept: Array  # the direction in which only the intercept moves


class FrontierChain(HitAndRunChain):
    """Its state is the coefficients, log omega and logit gamma; the domain is the coefficients'."""

    def __init__(
        self, arrays: FrontierArrays, density: Density, domain: Domain, start: Start
    ) -> None:
        self.arrays, self.sweeps = arrays, 0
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
        self, state: Array, lines: int, sweeps: int, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, int]:
        moved = state.copy()
        moved[:-2] = self.whiten @ (state[:-2] - self.center)
        frontier_sweeps(
            *self._fixed, *self.walls[:3], self._special, self.width, lines, sweeps, moved, rng
        )
        moved[:-2] = self.center + self.scale @ moved[:-2]
        if self.domain.contains(moved[:-2]):
            return moved, 0
        if tuning:
            self.add_walls(moved[:-2])
        return state, 1

    def _move(
        self, state: Array, sweeps: int, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, int]:
        if not self.domain.curved:
            return self._compiled(state, self.dimensions, sweeps, rng, tuning)
        irregular = 0
        for _ in range(sweeps):
            beta, refused = self.sweep(state[:-2], self._given_scales(state), rng, tuning)
            state, rejected = self._compiled(np.append(beta, state[-2:]), 0, 3, rng, tuning)
            irregular += refused + rejected
        return state, irregular

    def _learn(self, moves: Array) -> None:
        """Gamma and the intercept move together: learn along what line, and the metric across it."""
        beta, logit = moves[:, :-2], moves[:, -1] - moves[:, -1].mean()
        if logit.any():
            self.follow, self.width = logit @ beta / (logit @ logit), 3 * logit.std()
        if self.domain.curved:
            self.follow = self.follow * self.arrays.intercept
        self.set_metric(
            beta.mean(axis=0), refined_scale(beta - np.outer(logit, self.follow), self.scale)
        )

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        if not tuning and not self.sweeps:
            recent, most = (
                self.windows.recent(),
                MAX_CURVED_SWEEPS if self.domain.curved else MAX_SWEEPS,
            )
            self.sweeps = 3 if recent is None else moves_per_draw(recent, most)
        rounds = 1 + min(5, len(self.working_set) // 4) * (not self.domain.curved)
        for _ in range(rounds if tuning else 1):
            x, irregular = self._move(x, 1 if tuning else self.sweeps, rng, tuning)
            if tuning:
                self.windows.add(x)
        if tuning and (moves := self.windows.advance()) is not None:
            self._learn(moves)
        return x, {
            "acceptance": float(bool(self.domain.curved) or not irregular),
            "irregular": irregular,
        }
