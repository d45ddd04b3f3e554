"""Nakatsuma's Gibbs sweep for the two-piece normal regression, compiled.

Errors have scale ``gamma * omega`` below zero and ``(1 - gamma) * omega`` above. With ``Q`` the sum
of the errors' squares, each over ``gamma ** 2`` or ``(1 - gamma) ** 2``, and ``P`` the prior's sum
of squares, the posterior is
``omega ** -(rows + shape + 1) * exp(-(Q + P + rate) / (2 omega ** 2))``.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.two_piece_lines import (
    FAR,
    Conditional,
    draw_on_line,
    random_frame,
)
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    copy_into,
    inner,
    multiply,
    multiply_transposed,
)
from pymc_regularity.numerics.walls.motion import (
    Walls,
    chord,
    clears_indefinite_walls,
    new_line,
    set_position,
)

# The stages of a sweep; one random line for each coefficient follows them.
OMEGA, GAMMA, INTERCEPT, GAMMA_AND_FOLLOWERS, FIRST_LINE = range(5)
MAX_SLICE_STEPS = 10_000
MAX_SHRINKS = 200  # each takes about half of a chord


class Posterior(NamedTuple):
    """The regression and its prior, in the chain's coordinates ``u``.

    The prior's sum of squares ``P`` is ``|prior_rows @ u + prior_offset| ** 2``.
    """

    columns: Array  # coefficient, row
    response: Array
    prior_rows: Array
    prior_offset: Array
    shape: float
    rate: float


class Tuning(NamedTuple):
    """The directions and step widths of a sweep, in the chain's coordinates."""

    intercept: Array  # the unit direction in which only the intercept moves
    followers: Array  # how the coefficients move with logit gamma
    width: float  # of a slice step in logit gamma
    lines: int  # random lines in a sweep


@helper
def _squares(line: Conditional, at: float) -> tuple[float, float]:
    """The sums of squares of the errors below zero and above it, at ``at`` along the line."""
    below = above = 0.0
    for i in range(len(line.errors)):
        error = line.errors[i] - at * line.rates[i]
        below += min(error, 0.0) ** 2
        above += max(error, 0.0) ** 2
    return below, above


@helper
def _skew_density(squares: tuple[float, float], omega: float, logit: float) -> float:
    """The log density of logit gamma, under a uniform prior on gamma."""
    odds = np.exp(logit)
    total = squares[0] * (1 + 1 / odds) ** 2 + squares[1] * (1 + odds) ** 2
    return logit - 2 * np.log1p(odds) - 0.5 * total / omega**2


@kernel
def _slice_skew(
    line: Conditional,
    errors_move: bool,
    omega: float,
    logit: float,
    bounds: tuple[float, float],
    width: float,
    rng: np.random.Generator,
) -> float:
    """A change in logit gamma, by stepping out and shrinking a slice (Neal 2003)."""
    squares = _squares(line, 0.0)
    level = _skew_density(squares, omega, logit) - rng.standard_exponential()
    start = -width * rng.random()
    end = start + width
    start_is_out = end_is_out = False
    for _ in range(MAX_SLICE_STEPS):
        at = end if start_is_out else start
        if end_is_out:
            at = start + (end - start) * rng.random()
        inside = bounds[0] <= at <= bounds[1]
        if inside:
            if errors_move:
                squares = _squares(line, at)
            prior = line.pull * at - 0.5 * line.precision * at * at
            inside = _skew_density(squares, omega, logit + at) + prior > level
        if end_is_out:
            if inside:
                return at
            start, end = (at, end) if at < 0 else (start, at)
        elif start_is_out:
            end += width if inside else 0.0
            end_is_out = not inside
        else:
            start -= width if inside else 0.0
            start_is_out = not inside
    return 0.0


@kernel
def frontier_sweeps(
    posterior: Posterior,
    walls: Walls,
    tuning: Tuning,
    sweeps: int,
    states: Array,
    rng: np.random.Generator,
) -> None:
    """Fill ``states`` with ``u``, log omega and logit gamma, ``sweeps`` apart, from its first row.

    Running each sweep forward or backward by the toss of a coin makes it reversible. A line is cut
    to the convex walls; a draw that fails another wall shrinks it toward the current point.
    """
    k = len(posterior.columns)
    u = states[0, :k].copy()
    omega = np.exp(states[0, k])
    logit = states[0, k + 1]
    rates = np.empty(len(posterior.response))
    multiply_transposed(posterior.columns, u, rates)
    errors = posterior.response.copy()
    add_multiple(errors, -1.0, rates)
    gap_rates = np.empty(len(posterior.prior_offset))
    multiply(posterior.prior_rows, u, gap_rates)
    gaps = posterior.prior_offset.copy()
    add_multiple(gaps, 1.0, gap_rates)
    sight = new_line(walls)
    set_position(walls, u, sight)
    stages = FIRST_LINE + tuning.lines
    for sweep in range(sweeps * len(states)):
        frame = random_frame(k, rng)
        backward = rng.random() < 0.5
        for count in range(stages):
            stage = stages - 1 - count if backward else count
            left = ((1 + np.exp(-logit)) / omega) ** 2
            right = ((1 + np.exp(logit)) / omega) ** 2
            line = Conditional(errors, rates, left, right, 0.0, 0.0)
            if stage == OMEGA:
                below, above = _squares(line, 0.0)
                total = omega**2 * (below * left + above * right) + inner(gaps, gaps)
                freedom = len(errors) + posterior.shape
                omega = np.sqrt((total + posterior.rate) / rng.chisquare(freedom))
                continue
            errors_move = stage != GAMMA
            if not errors_move:
                logit += _slice_skew(
                    line, errors_move, omega, logit, (-FAR, FAR), tuning.width, rng
                )
                continue
            if stage == INTERCEPT:
                direction = tuning.intercept
            elif stage == GAMMA_AND_FOLLOWERS:
                direction = tuning.followers
            else:
                direction = frame[stage - FIRST_LINE]
            multiply_transposed(posterior.columns, direction, rates)
            multiply(posterior.prior_rows, direction, gap_rates)
            precision = inner(gap_rates, gap_rates) / omega**2
            pull = -inner(gaps, gap_rates) / omega**2
            line = Conditional(errors, rates, left, right, precision, pull)
            low, high = chord(walls, sight, direction, FAR)
            at = 0.0
            if stage == GAMMA_AND_FOLLOWERS:
                at = _slice_skew(line, errors_move, omega, logit, (low, high), tuning.width, rng)
                at = at if clears_indefinite_walls(walls, sight, at) else 0.0
                logit += at
            else:
                for _ in range(MAX_SHRINKS):
                    trial = draw_on_line(
                        errors, rates, left, right, precision, pull, low, high, rng
                    )
                    if clears_indefinite_walls(walls, sight, trial):
                        at = trial
                        break
                    low, high = (trial, high) if trial < 0 else (low, trial)
            add_multiple(u, at, direction)
            add_multiple(errors, -at, rates)
            add_multiple(gaps, at, gap_rates)
            add_multiple(sight.heights, at, sight.rates)
        state = states[sweep // sweeps]
        copy_into(state[:k], u)
        state[k] = np.log(omega)
        state[k + 1] = logit
