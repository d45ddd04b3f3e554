"""The means of censored shares and their slopes, by simulation that is smooth in the parameters.

Latent shares are ``w* = mu + e``, and what is seen is ``w_i = max(w*_i, 0) / sum_j max(w*_j, 0)``.
Errors are ``e = A u`` for fixed standard normal points ``u``, each taken with both signs.

The slopes of ``w`` jump where a good leaves the basket, so their mean over fixed points would jump
too. Stein's identity has no such fault: for any matrix ``D``, along moves that sum to zero,

    dE[w] / dmu = D + E[(w - D e) v'],    v = A (A'A)^-1 u

Here ``D`` is a rough guess at the answer, which takes out most of the simulation's error. It is
exact for a row that buys everything, and for a good that is never bought.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.linear.compiling import helper, kernel

# The guess takes an error as uniform, out to this many of its standard deviations. A good whose
# latent mean is zero then has the same mean positive part as under the normal.
REACH = 1.6
MANY_POINTS = 16


class Noise(NamedTuple):
    """The latent errors of some draws, and the points that simulate them at some rows."""

    loadings: Array  # A: draw, good, dimension
    scores: Array  # what takes u to v, with the same axes
    points: Array  # u: dimension, point
    starts: Array  # each row's first point
    counts: Array  # and how many it has
    # What each row's errors are divided by. Multiplying its means instead leaves ``w`` the same.
    sharpness: Array


class Sample(NamedTuple):
    """What the sums of one draw are made from."""

    means: Array  # row, good
    errors: Array  # e: good, point
    pulls: Array  # v, likewise
    rates: Array  # the parts of D: row, good
    guesses: Array


class Sums(NamedTuple):
    """Over each row's points: of ``w``, and of ``(w - D e) v'``."""

    shares: Array
    slopes: Array
    work: Array


@helper
def _guess(mu: Array, reaches: Array, rates: Array, shares: Array) -> None:
    """Fill in the parts of ``D_ij = (1[i = j] - shares_i) rates_j``, for all the rows."""
    for row in range(len(mu)):
        total = 0.0
        for i in range(len(reaches)):
            bought = min(max(0.5 + mu[row, i] / (2 * reaches[i]), 0.0), 1.0)
            rates[row, i] = bought
            shares[row, i] = max(mu[row, i], reaches[i] * bought**2)
            total += shares[row, i]
        for i in range(len(reaches)):
            rates[row, i] /= total
            shares[row, i] /= total


@helper
def _many_points(sample: Sample, row: int, first: int, count: int, sums: Sums) -> None:
    """The sums of one row, with its points side by side."""
    mu, errors, goods = sample.means[row], sample.errors, len(sample.errors)
    above, below, moves, misses = sums.work[0], sums.work[1], sums.work[2], sums.work[3]
    for k in range(count):
        above[k] = below[k] = moves[k] = 0.0
    for i in range(goods):
        centre, own = mu[i], errors[i, first:]
        for k in range(count):
            above[k] += max(centre + own[k], 0.0)
            below[k] += max(centre - own[k], 0.0)
    for k in range(count):
        above[k], below[k] = 0.5 / above[k], 0.5 / below[k]
    for i in range(goods):
        centre, own, total = mu[i], errors[i, first:], 0.0
        for k in range(count):
            total += max(centre + own[k], 0.0) * above[k] + max(centre - own[k], 0.0) * below[k]
        sums.shares[row, i] = total
    for i in range(goods if len(sums.slopes) else 0):
        rate, own = sample.rates[row, i], errors[i, first:]
        for k in range(count):
            moves[k] += rate * own[k]
    for i in range(goods if len(sums.slopes) else 0):
        centre, own = mu[i], errors[i, first:]
        rate, share = sample.rates[row, i], sample.guesses[row, i]
        for k in range(count):
            apart = max(centre + own[k], 0.0) * above[k] - max(centre - own[k], 0.0) * below[k]
            misses[k] = apart - rate * own[k] + share * moves[k]
        for j in range(goods):
            pull, total = sample.pulls[j, first:], 0.0
            for k in range(count):
                total += misses[k] * pull[k]
            sums.slopes[row, i, j] = total


@helper
def _add_up(noise: Noise, sample: Sample, sums: Sums) -> None:
    """The sums of every row. One with few points takes them in turn, which is faster."""
    mu, errors, pulls, rates, guesses = sample
    goods, shares, slopes = len(errors), sums.shares, sums.slopes
    for row in range(len(mu)):
        first, count = noise.starts[row], noise.counts[row]
        if count >= MANY_POINTS:
            _many_points(sample, row, first, count, sums)
            continue
        for k in range(first, first + count):
            above = below = move = 0.0
            for i in range(goods):
                above += max(mu[row, i] + errors[i, k], 0.0)
                below += max(mu[row, i] - errors[i, k], 0.0)
                move += rates[row, i] * errors[i, k]
            above, below = 0.5 / above, 0.5 / below
            for i in range(goods):
                more = max(mu[row, i] + errors[i, k], 0.0) * above
                less = max(mu[row, i] - errors[i, k], 0.0) * below
                shares[row, i] += more + less
                miss = more - less - rates[row, i] * errors[i, k] + guesses[row, i] * move
                for j in range(goods if len(slopes) else 0):
                    slopes[row, i, j] += miss * pulls[j, k]


@kernel
def fill_expected(
    noise: Noise, draw: int, errors: Array, means: Array, shares: Array, slopes: Array
) -> None:
    """One draw's ``E[w]`` and ``dE[w] / dmu``, into zeroed arrays. ``slopes`` may have no rows."""
    rows, goods = means.shape
    mu, rates, guesses = np.empty_like(means), np.zeros_like(means), np.zeros_like(means)
    for row in range(rows):
        for i in range(goods):
            mu[row, i] = means[row, i] * noise.sharpness[row]
    pulls = errors
    if len(slopes):
        pulls = noise.scores[draw] @ noise.points
        _guess(mu, REACH * np.sqrt((noise.loadings[draw] ** 2).sum(axis=1)), rates, guesses)
    sums = Sums(shares, slopes, np.empty((4, noise.counts.max())))
    _add_up(noise, Sample(mu, errors, pulls, rates, guesses), sums)
    for row in range(rows):
        each, sharpness = 1 / noise.counts[row], noise.sharpness[row]
        for i in range(goods):
            shares[row, i] *= each
            for j in range(goods if len(slopes) else 0):
                guess = ((i == j) - guesses[row, i]) * rates[row, j]
                slopes[row, i, j] = (slopes[row, i, j] * each + guess) * sharpness


@kernel
def expected_shares(fields: Fields, means: Array, with_slopes: bool) -> tuple[Array, Array]:
    """``E[w]`` and ``dE[w] / dmu``, by draw, row and good. ``fields`` are those of a ``Noise``."""
    noise = Noise(*fields)
    draws, rows, goods = means.shape
    shares = np.zeros_like(means)
    slopes = np.zeros((draws, rows if with_slopes else 0, goods, goods))
    for draw in range(draws):
        errors = noise.loadings[draw] @ noise.points
        fill_expected(noise, draw, errors, means[draw], shares[draw], slopes[draw])
    return shares, slopes
