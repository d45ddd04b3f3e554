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


class Noise(NamedTuple):
    """The latent errors of some draws, and the points that simulate them at some rows."""

    loadings: Array  # A: draw, good, dimension
    scores: Array  # what takes u to v, with the same axes
    points: Array  # u: dimension, point
    starts: Array  # each row's first point
    counts: Array  # and how many it has
    # What each row's errors are divided by. Multiplying its means instead leaves ``w`` the same.
    sharpness: Array


@helper
def mean_shares(mu: Array, errors: Array, start: int, count: int, work: Array, out: Array) -> None:
    """Fill ``out`` with ``E[w]``, from ``count`` columns of ``errors``.

    The first two rows of ``work`` get one over each point's sum, for each sign of the errors.
    """
    above, below = work[0], work[1]
    for k in range(count):
        above[k] = below[k] = 0.0
    for i in range(len(mu)):
        centre, own = mu[i], errors[i, start:]
        for k in range(count):
            above[k] += max(centre + own[k], 0.0)
            below[k] += max(centre - own[k], 0.0)
    for k in range(count):
        above[k], below[k] = 1 / above[k], 1 / below[k]
    for i in range(len(mu)):
        centre, own, total = mu[i], errors[i, start:], 0.0
        for k in range(count):
            total += max(centre + own[k], 0.0) * above[k] + max(centre - own[k], 0.0) * below[k]
        out[i] = total / (2 * count)


@helper
def _guess(mu: Array, reaches: Array, rates: Array, shares: Array) -> None:
    """Fill in the parts of ``D_ij = (1[i = j] - shares_i) rates_j``."""
    total = 0.0
    for i in range(len(mu)):
        rates[i] = min(max(0.5 + mu[i] / (2 * reaches[i]), 0.0), 1.0)  # how often it is bought
        shares[i] = max(mu[i], 0.0) if rates[i] == 1 else reaches[i] * rates[i] ** 2
        total += shares[i]
    for i in range(len(mu)):
        rates[i] /= total
        shares[i] /= total


@helper
def _slopes(
    mu: Array, errors: Array, pulls: Array, start: int, count: int, work: Array, out: Array
) -> None:
    """After ``mean_shares``, and ``_guess`` into the next two rows of ``work``."""
    above, below, moves, misses = work[0], work[1], work[2], work[3]
    rates, shares = work[4], work[5]
    for k in range(count):
        moves[k] = 0.0
    for i in range(len(mu)):
        rate, own = rates[i], errors[i, start:]
        for k in range(count):
            moves[k] += rate * own[k]
    for i in range(len(mu)):
        centre, rate, share, own = mu[i], rates[i], shares[i], errors[i, start:]
        for k in range(count):
            apart = max(centre + own[k], 0.0) * above[k] - max(centre - own[k], 0.0) * below[k]
            misses[k] = (apart / 2 - rate * own[k] + share * moves[k]) / count
        if count == 1:  # as in a large average; setting up the loops below would double the time
            for j in range(len(mu)):
                out[i, j] = misses[0] * pulls[j, start] + ((i == j) - share) * rates[j]
            continue
        for j in range(len(mu)):
            pull, total = pulls[j, start:], 0.0
            for k in range(count):
                total += misses[k] * pull[k]
            out[i, j] = total + ((i == j) - share) * rates[j]


@helper
def _fill_rows(
    noise: Noise,
    means: Array,
    errors: Array,
    pulls: Array,
    reaches: Array,
    work: Array,
    shares: Array,
    slopes: Array,
) -> None:
    """For one draw. ``slopes`` may have no rows."""
    for row in range(len(means)):
        mu, start, count = work[6, : means.shape[1]], noise.starts[row], noise.counts[row]
        for i in range(len(mu)):
            mu[i] = means[row, i] * noise.sharpness[row]
        mean_shares(mu, errors, start, count, work, shares[row])
        if len(slopes):
            _guess(mu, reaches, work[4], work[5])
            _slopes(mu, errors, pulls, start, count, work, slopes[row])
            for i in range(len(mu) if noise.sharpness[row] != 1 else 0):
                for j in range(len(mu)):
                    slopes[row, i, j] *= noise.sharpness[row]


@kernel
def expected_shares(fields: Fields, means: Array, with_slopes: bool) -> tuple[Array, Array]:
    """``E[w]`` and ``dE[w] / dmu``, by draw, row and good. ``fields`` are those of a ``Noise``."""
    noise = Noise(*fields)
    draws, rows, goods = means.shape
    shares = np.empty_like(means)
    slopes = np.empty((draws, rows if with_slopes else 0, goods, goods))
    work = np.empty((7, max(goods, noise.counts.max())))
    for draw in range(draws):
        errors = noise.loadings[draw] @ noise.points
        pulls = noise.scores[draw] @ noise.points if with_slopes else errors
        reaches = REACH * np.sqrt((noise.loadings[draw] ** 2).sum(axis=1))
        _fill_rows(noise, means[draw], errors, pulls, reaches, work, shares[draw], slopes[draw])
    return shares, slopes
