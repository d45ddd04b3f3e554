"""The chain around Nakatsuma's Gibbs sweep: its metric, and the line that gamma moves along."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.adaptation import refined_scale
from pymc_regularity.numerics.chains.blocks import BlockChain, Measured
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.chains.hit_and_run import TwoPieceRegression, sweep_lines
from pymc_regularity.numerics.chains.two_piece_sweeps import Posterior, Tuning, frontier_sweeps
from pymc_regularity.numerics.likelihoods import two_piece

MAX_SWEEPS = 40
MAX_CURVED_SWEEPS = 4  # these run line by line in Python
SCALE_SWEEPS = 3  # of omega, gamma and the intercept, for each sweep of lines in Python


class FrontierArrays(NamedTuple):
    """A regression; the prior's sum of squares is ``|prior_rows @ beta + prior_offset| ** 2``."""

    design: Array
    response: Array
    prior_rows: Array
    prior_offset: Array
    shape: float
    rate: float
    intercept: Array  # the direction in which only the intercept moves

    def log_posterior(self, state: Array, weights: Array | float = 1.0) -> tuple[float, Array]:
        """The log posterior, up to a constant, and its gradient.

        ``state`` is the coefficients, log omega and logit gamma. ``weights`` are the rows'.
        """
        log_omega, logit = state[-2:]
        height, gradient = two_piece.log_likelihood(self.design, self.response, state, weights)
        precision = np.exp(-2 * log_omega)
        gaps = self.prior_rows @ state[:-2] + self.prior_offset
        squares = (gaps @ gaps + self.rate) * precision
        uniform = logit - 2 * np.logaddexp(0, logit)  # the logit's density, for a uniform gamma
        prior = uniform - self.shape * log_omega - squares / 2
        slopes = squares - self.shape, -np.tanh(logit / 2)
        return height + prior, gradient + np.append(-precision * gaps @ self.prior_rows, slopes)


class FrontierChain(BlockChain):
    """The Gibbs sampler for a regression with two-piece normal errors.

    Its state is the coefficients, log omega and logit gamma. Walls bound the coefficients alone.
    """

    reported = ("acceptance", "irregular")

    def __init__(self, arrays: FrontierArrays, problem: Problem) -> None:
        self.arrays = arrays
        self.most_moves = MAX_CURVED_SWEEPS if problem.domain.curved else MAX_SWEEPS
        self.followers = np.zeros(len(problem.start.point))
        self.width = 1.0
        super().__init__(problem)

    def set_metric(self, center: Array, scale: Array) -> None:
        """Take new whitened coordinates, and express the regression and its prior in them."""
        super().set_metric(center, scale)
        arrays = self.arrays
        self._posterior = Posterior(
            np.ascontiguousarray((arrays.design @ scale).T),
            arrays.response - arrays.design @ center,
            arrays.prior_rows @ scale,
            arrays.prior_offset + arrays.prior_rows @ center,
            arrays.shape,
            arrays.rate,
        )
        intercept = self.whiten @ arrays.intercept
        self._tuning = Tuning(
            intercept / np.linalg.norm(intercept),
            self.whiten @ self.followers,
            self.width,
            0 if self.domain.curved else self.dimensions,
        )

    def _given_scales(self, state: Array) -> TwoPieceRegression:
        design, response, rows, offset = self.arrays[:4]
        variance = np.exp(2 * state[-2])
        left, right = (1 + np.exp(state[-1] * np.array([-1.0, 1.0]))) ** 2 / variance
        return TwoPieceRegression(
            design, response, left, right, rows.T @ rows / variance, -offset @ rows / variance
        )

    def _compiled(self, state: Array, rng: np.random.Generator, count: int, sweeps: int) -> Array:
        states = np.tile(state, (count, 1))
        states[0, :-2] = self.whiten @ (state[:-2] - self.center)
        frontier_sweeps(self._posterior, self.walls, self._tuning, sweeps, states, rng)
        states[:, :-2] = self.center + states[:, :-2] @ self.scale.T
        return states

    def _line_by_line(self, state: Array, rng: np.random.Generator) -> Array:
        """A sweep that never leaves the domain, for curved walls, which the kernel cannot see."""
        tuning = self.moves is None
        beta = sweep_lines(self, state[:-2], self._given_scales(state), rng, tuning)[0]
        state = np.append(beta, state[-2:])
        [moved] = self._compiled(state, rng, 1, SCALE_SWEEPS)
        return moved if self.domain.contains(moved[:-2]) else state

    def propose(
        self, x: Array, rng: np.random.Generator, count: int, moves: int
    ) -> tuple[Array, Measured]:
        """``count`` successive states, ``moves`` sweeps apart, and their statistics."""
        measured = {"acceptance": np.ones(count), "irregular": np.zeros(count)}
        if not self.domain.curved:
            return self._compiled(x, rng, count, moves), measured
        states = [x := self._line_by_line(x, rng) for _ in range(count * moves)]
        return np.array(states[moves - 1 :: moves]), measured

    def tuning_moves(self) -> int:
        """The sweeps in one tuning iteration: more with many walls, which slow the mixing."""
        return 1 if self.domain.curved else 1 + min(5, len(self.known) // 4)

    def tune(self, x: Array, iterations: int, measured: Measured) -> None:
        """Gamma and the intercept move together: learn that line, and the metric across it."""
        if (moves := self.windows.advance(iterations)) is None:
            return
        beta = moves[:, :-2]
        logit = moves[:, -1] - moves[:, -1].mean()
        if logit.any():
            self.followers = logit @ beta / (logit @ logit)
            self.width = 3 * float(logit.std())
        if self.domain.curved:
            self.followers = self.followers * self.arrays.intercept
        across = beta - np.outer(logit, self.followers)
        self.set_metric(beta.mean(axis=0), refined_scale(across, self.scale))
