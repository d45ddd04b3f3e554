"""The exponential and the standard normal's distribution, in every one of some ``Lanes`` at once.

They use arithmetic alone, which is many times faster than a call of the library for each number.
The relative error is about 1e-12.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from pymc_regularity.numerics.linear.compiling import helper
from pymc_regularity.numerics.linear.lanes import Lanes, if_positive, repeated

NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
SQUARINGS = 12
# Limits that keep products clear of subnormal numbers, on which processors are slow
DEEPEST = 400.0
DEEPEST_DENSITY = 60.0
TAYLOR = tuple((-1 / 2**SQUARINGS) ** k / math.factorial(k) for k in range(9, -1, -1))
MILLS_UNIT, MILLS_DEGREE = 5.0, 16


def _mills_polynomial() -> tuple[float, ...]:
    """``Phi(-y) exp(y ** 2 / 2) / t`` in ``2 t - 1``, with ``t = unit / (unit + y)``.

    That is smooth for every ``y`` from 0 to infinity (Shepherd and Laframboise 1981).
    """
    series = chebyshev.chebinterpolate(
        lambda x: erfcx(MILLS_UNIT * (1 - x) / (1 + x) / np.sqrt(2)) / (1 + x), MILLS_DEGREE
    )
    return tuple(chebyshev.cheb2poly(series)[::-1].tolist())


MILLS = _mills_polynomial()


@helper
def at_most(x: Lanes, limit: float) -> Lanes:
    """The smaller of the two. NaN stays."""
    return if_positive(x - limit, repeated(limit), x)


@helper
def decay(y: Lanes) -> Lanes:
    """``exp(-y)`` for ``y >= 0``, as a power of that of a small part of ``y``; never quite 0."""
    y = at_most(y, DEEPEST)
    value = repeated(TAYLOR[0])
    for power in range(1, len(TAYLOR)):
        value = value * y + TAYLOR[power]
    for _ in range(SQUARINGS):
        value = value * value
    return value


@helper
def scaled_cdf(z: Lanes) -> tuple[Lanes, Lanes]:
    """``Phi(z) exp(min(z, 0) ** 2 / 2)``, which cannot underflow; and ``phi(z) / Phi(z)``."""
    t = MILLS_UNIT / (MILLS_UNIT + if_positive(z, z, 0.0 - z))
    x = 2.0 * t - 1.0
    mills = repeated(MILLS[0])
    for power in range(1, len(MILLS)):
        mills = mills * x + MILLS[power]
    mills = mills * t
    bell = if_positive(z, decay(at_most(0.5 * z * z, DEEPEST_DENSITY)), repeated(1.0))
    scaled = if_positive(z, 1.0 - bell * mills, mills)
    return scaled, NORMAL_PEAK * bell / scaled
