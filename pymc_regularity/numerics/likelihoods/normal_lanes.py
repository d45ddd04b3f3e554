"""The exponential and the standard normal's distribution, in every one of some ``Lanes`` at once.

They use arithmetic alone, which is many times faster than a call of the library for each number.
The relative error is about 1e-12.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper
from pymc_regularity.numerics.linear.lanes import Lanes, if_positive, repeated

NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
SQUARINGS = 12
# Limits that keep products clear of subnormal numbers, on which processors are slow
DEEPEST = 400.0
DEEPEST_DENSITY = 60.0
TAYLOR = np.array([(-1 / 2**SQUARINGS) ** k / math.factorial(k) for k in range(9, -1, -1)])
MILLS_UNIT, MILLS_DEGREE = 5.0, 17


def _mills_polynomial() -> Array:
    """``Phi(-y) exp(y ** 2 / 2) / t`` in ``2 t - 1``, with ``t = unit / (unit + y)``.

    That is smooth for every ``y`` from 0 to infinity (Shepherd and Laframboise 1981).
    """
    series = chebyshev.chebinterpolate(
        lambda x: erfcx(MILLS_UNIT * (1 - x) / (1 + x) / np.sqrt(2)) / (1 + x), MILLS_DEGREE
    )
    return np.array(chebyshev.cheb2poly(series)[::-1])


MILLS = _mills_polynomial()


@helper
def at_most(x: Lanes, limit: float) -> Lanes:
    """The smaller of the two. NaN stays."""
    return if_positive(x - limit, repeated(limit), x)


@helper
def _polynomial(coefficients: Array, x: Lanes) -> Lanes:
    """Of odd degree, from the highest power down. Odd and even terms are summed side by side."""
    square = x * x
    odd, even = repeated(coefficients[0]), repeated(coefficients[1])
    for at in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[at], even * square + coefficients[at + 1]
    return odd * x + even


@helper
def decay(y: Lanes) -> Lanes:
    """``exp(-y)`` for ``y >= 0``, as a power of that of a small part of ``y``; never quite 0."""
    value = _polynomial(TAYLOR, at_most(y, DEEPEST))
    for _ in range(SQUARINGS):
        value = value * value
    return value


@helper
def scaled_cdf(z: Lanes) -> tuple[Lanes, Lanes]:
    """``Phi(z) exp(min(z, 0) ** 2 / 2)``, which cannot underflow; and ``phi(z) / Phi(z)``."""
    t = MILLS_UNIT / (MILLS_UNIT + if_positive(z, z, 0.0 - z))
    mills = t * _polynomial(MILLS, 2.0 * t - 1.0)
    bell = if_positive(z, decay(at_most(0.5 * z * z, DEEPEST_DENSITY)), repeated(1.0))
    scaled = if_positive(z, 1.0 - bell * mills, mills)
    return scaled, NORMAL_PEAK * bell / scaled
