"""A bound on a matrix's second derivative along a line, which lets its terms cancel.

A form with many similar terms has huge coefficients of opposite signs, and bounding each term
alone is then too loose by the same factor. Here each feature is interpolated by Chebyshev
polynomials ``T_k(s)`` on ``-1 <= s <= 1``, and the terms are summed before any absolute value is
taken. Markov's inequality gives ``|T_k''| <= k ** 2 (k ** 2 - 1) / 3``.

A function that is analytic, and at most ``F`` in size, inside the ellipse with foci at -1 and 1
whose semi-axes add up to ``rho`` has coefficients of at most ``2 F rho ** -k``. Interpolation drops
those past its degree, and adds each to one of lower degree (Trefethen 2013, theorems 8.1 and 4.2).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.products import inner
from pymc_regularity.numerics.linear.symmetric import entry_of

DEGREE = 28  # what is dropped then weighs about as much as the rounding, 1e-8 of a feature
RHO = 3.0  # the ellipse stays clear of zero for a variable that at most triples along the line
COEFFICIENT_ROUNDING = 1e-14  # of a feature's size; about 50 units in the last place


class Expansions(NamedTuple):
    """Each feature's Chebyshev expansion on each segment, scaled to bound its chord error.

    The chord error is the furthest that a function lies from the straight line between its ends. It
    is at most an eighth of the largest second derivative in ``t = (s + 1) / 2``.
    """

    coefficients: Array  # segment, degree, feature: each times its polynomial's chord error
    remainders: Array  # segment, feature: a bound on the chord error of the terms left out


def no_expansions() -> Expansions:
    """Expansions for no segments, which leave the plain bounds as they are."""
    return Expansions(np.empty((0, 0, 0)), np.empty((0, 0)))


def _chord_error_bound(degrees: Array) -> Array:
    return degrees**2 * (degrees**2 - 1) / 3 * 4 / 8


def _largest_on_ellipse(starts: Array, ends: Array, powers: Array, logs: Array) -> Array:
    """A bound on each feature's size inside the ellipse: segment, feature.

    It is taken over the disc around the ellipse, and is infinite at a pole.
    """
    center = np.abs(starts + ends)[:, None] / 2
    radius = np.abs(ends - starts)[:, None] / 2 * (RHO + 1 / RHO) / 2
    far = center + radius
    near = np.maximum(center - radius, 0.0)
    is_singular = (powers < 0) | (powers % 1 != 0) | (logs != 0)
    with np.errstate(all="ignore"):
        log = np.maximum(np.abs(np.log(far)), np.abs(np.log(near))) + np.pi / 2
        factors = np.where(powers < 0, near, far) ** powers * log**logs
        return np.where(is_singular & (near == 0), np.inf, factors).prod(axis=2)


def expand(
    features: Callable[[Array], Array], starts: Array, ends: Array, powers: Array, logs: Array
) -> Expansions:
    """The features' expansions on the segments from ``starts`` to ``ends``.

    ``features`` maps points to the products of ``powers`` and ``logs`` of their variables.
    """
    nodes = chebyshev.chebpts2(DEGREE + 1)
    along = (nodes[:, None] + 1) / 2
    points = (1 - along) * starts[:, None] + along * ends[:, None]
    values = features(points.reshape(-1, starts.shape[1])).reshape(len(starts), len(nodes), -1)
    kept = _chord_error_bound(np.arange(2, DEGREE + 1))
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, DEGREE))[2:]
    dropped = np.arange(DEGREE + 1.0, 4 * DEGREE)  # those after add under 1e-30 of the sum
    share = 4 * _chord_error_bound(dropped) @ RHO**-dropped + COEFFICIENT_ROUNDING * kept.sum()
    return Expansions(
        (kept[:, None] * to_coefficients) @ values,
        share * _largest_on_ellipse(starts, ends, powers, logs),
    )


@kernel
def tighten(
    gaps: Array, expansions: Expansions, segment: int, combined: Array, sums: Array
) -> None:
    """Lower each row's bound, ``gaps``, to that from the expansions, where that is lower."""
    chord_errors = np.dot(expansions.coefficients[segment], combined)
    for i in range(len(gaps)):
        gap = inner(expansions.remainders[segment], sums[i])
        for j in range(len(gaps)):
            for degree in range(len(chord_errors)):
                gap += abs(chord_errors[degree, entry_of(i, j)])
        if gap < gaps[i]:
            gaps[i] = gap
