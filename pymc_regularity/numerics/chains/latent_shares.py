"""One exact Gibbs sweep over the latent shares of the goods that rows do not buy.

The notation is that of ``likelihoods.censored``. A uniform variable under ``t ** (k - 1)`` turns
that factor into a floor on ``t`` (Damien, Wakefield and Walker 1999). Each ``z`` is a cut normal.
"""

import math

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.likelihoods.censored import ZeroRows, fill_normal_of_zeros, new_work
from pymc_regularity.numerics.linear.compiling import kernel

EXPONENTIAL_FROM = 0.3  # standard deviations into the tail, where that proposal is the cheaper


@kernel
def _normal_under(limit: float, rng: np.random.Generator) -> float:
    """By rejection: from a normal, or in the tail from an exponential (Robert 1995)."""
    if limit > -EXPONENTIAL_FROM:
        while True:
            drawn = rng.standard_normal()
            if drawn <= limit:
                return drawn
    rate = (math.sqrt(limit * limit + 4) - limit) / 2
    while True:
        drawn = rng.standard_exponential() / rate - limit
        if not (drawn - rate) ** 2 > 2 * rng.standard_exponential():  # also ends on NaN
            return -drawn


@kernel
def redraw_zeros(
    fields: Fields, means: Array, precision: Array, zeros: Array, rng: np.random.Generator
) -> Array:
    """Move each row's ``z`` in ``zeros``. Gives the latent shares of all goods but the last."""
    rows = ZeroRows(*fields)
    count, m = means.shape
    work = new_work(m + 1)
    latent = np.empty((count, m))
    for row in range(count):
        d = rows.counts[row]
        fill_normal_of_zeros(rows, row, means, precision, work)
        t = 1.0
        for a in range(d):
            t -= zeros[row, a]
        floor = t * math.exp(-rng.standard_exponential() / (m - d)) if d < m else 0.0
        for a in range(d):
            t += zeros[row, a]
            pull = work.pull[a]
            for b in range(d):
                pull += work.precision[a, b] * zeros[row, b] if b != a else 0.0
            mean, root = -pull / work.precision[a, a], math.sqrt(work.precision[a, a])
            limit = (min(0.0, t - floor) - mean) * root
            zeros[row, a] = mean + _normal_under(limit, rng) / root
            t -= zeros[row, a]
        for i in range(m):
            latent[row, i] = t * rows.shares[row, i]
        for a in range(d):
            if rows.zeros[row, a] < m:
                latent[row, rows.zeros[row, a]] = zeros[row, a]
    return latent
