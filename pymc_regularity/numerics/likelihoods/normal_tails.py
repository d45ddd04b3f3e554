"""The standard normal below a limit, for kernels. Far tails keep their digits."""

import math

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
UNDERFLOW = -30.0  # a limit a little above that at which the probability would
BACKWARD = -3.0  # below this limit, the moments' recursion would lose digits going up
FRACTION_TERMS = 50
Rational = tuple[tuple[float, ...], tuple[float, ...]]  # from the highest power down

# The quantile's three rational approximations (Wichura 1988)
# fmt: off
CENTRE = (
    (
        2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
        13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665,
    ),
    (
        5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
        5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0,
    ),
)
TAIL = (
    (
        0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
        3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835,
    ),
    (
        1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
        0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0,
    ),
)
FAR_TAIL = (
    (
        2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
        0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103,
    ),
    (
        2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05,
        0.0007868691311456133, 0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0,
    ),
)
# fmt: on


@helper
def log_cdf(x: float) -> float:
    """``log Phi(x)``. In the far tail it is by the asymptotic series of Mills's ratio."""
    if x > UNDERFLOW:
        return math.log(math.erfc(-x / math.sqrt(2.0)) / 2)
    s = 1 / (x * x)
    return -x * x / 2 - LOG_ROOT_TWO_PI + np.log((1 - s * (1 - 3 * s * (1 - 5 * s))) / -x)


@helper
def _ratio(rational: Rational, x: float) -> float:
    above = below = 0.0
    for power in range(len(rational[0])):
        above = above * x + rational[0][power]
        below = below * x + rational[1][power]
    return above / below


@helper
def quantile(log_p: float) -> float:
    """The ``x`` whose ``log_cdf`` is ``log_p``."""
    sign = -1.0
    if log_p > math.log(0.075):
        p = math.exp(log_p)
        if p < 0.925:
            return (p - 0.5) * _ratio(CENTRE, 0.180625 - (p - 0.5) ** 2)
        sign, log_p = 1.0, np.log(-math.expm1(log_p))
    r = np.sqrt(-log_p)
    return sign * (_ratio(TAIL, r - 1.6) if r <= 5 else _ratio(FAR_TAIL, r - 5))


@helper
def fill_moments(limit: float, moments: Array) -> float:
    """``E[(limit - u) ** p | u < limit]`` for each ``p`` from 0; and gives ``log Phi(limit)``.

    By parts, ``M_p = limit M_(p-1) + (p - 1) M_(p-2)``. In the tail that is run backward, as a
    continued fraction for the ratios ``M_p / M_(p-1)``.
    """
    log_mass = log_cdf(limit)
    moments[0] = 1.0
    if limit > BACKWARD:
        moments[1] = limit + math.exp(-limit * limit / 2 - LOG_ROOT_TWO_PI - log_mass)
        for p in range(2, len(moments)):
            moments[p] = limit * moments[p - 1] + (p - 1) * moments[p - 2]
        return log_mass
    ratio = 0.0
    for p in range(len(moments) + FRACTION_TERMS, 0, -1):
        ratio = p / (ratio - limit)
        if p < len(moments):
            moments[p] = ratio
    for p in range(2, len(moments)):
        moments[p] *= moments[p - 1]
    return log_mass
