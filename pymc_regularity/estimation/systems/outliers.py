"""Rows whose errors dominate the error covariance, and so the width of every interval.

Leaving row ``t`` out takes ``s s'`` from the residuals' cross-products ``S``, where ``s`` is its
surprise. So ``q = s' S ** -1 s`` is its share of the variance in the mix of the equations that it
affects most. With normal errors in ``m`` equations and ``v`` degrees of freedom, ``q`` is at most
``Beta(m / 2, (v - m) / 2)`` (Wilks 1963). Several outliers would hide each other, so the largest
few are taken out in turn, and the last that stands out decides how many there are (Rosner 1983).
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import beta

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.systems.whitening import Whitening

LARGE_SHARE = 0.36  # of the variance: the row widens an interval by a quarter
FALSE_ALARMS = 0.001  # among fits with normal errors
MOST_OUTLIERS = 8
UNDETERMINED = 1e-9  # of a row's weight: a precision this small is rounding


class Outliers(NamedTuple):
    """A mask of the rows, and how many times larger they make the errors' spread at most."""

    rows: Array
    widening: float


def precisions_of(whitening: Whitening) -> Array:
    """How closely the other rows determine each one; infinite if its own effect fits it."""
    diagonal = whitening.precision_diagonal()
    return np.where(diagonal > UNDETERMINED * whitening.roots**2, diagonal, np.inf)


def surprises_of(whitening: Whitening, whitened: Array) -> Array:
    """How far each row is from what the others predict, on the scale of an innovation.

    That is ``(P E)_t / sqrt(P_tt)``, which allows for the pull of a row on its own fixed effect.
    For independent rows with no effects, it is ``whitened`` itself.
    """
    return whitening.times_precision(whitened) / np.sqrt(precisions_of(whitening))


def find_outliers(whitening: Whitening, errors: Array, coefficients: int) -> Outliers:
    """Among ``errors``, the residuals of a fit of so many coefficients: row, equation."""
    rows, equations = errors.shape
    spare = whitening.freedom - coefficients / equations - equations
    roots = np.sqrt(precisions_of(whitening))
    errors = errors.copy()
    whitened = whitening(errors)
    with_all = np.linalg.qr(whitened, mode="r")
    root = with_all
    suspects = np.zeros(rows, bool)
    found = Outliers(suspects, 1.0)
    for taken in range(min(MOST_OUTLIERS, int(spare / 2))):
        surprises = surprises_of(whitening, whitened)
        shares = ((surprises @ np.linalg.pinv(root)) ** 2).sum(axis=1)
        worst = shares.argmax()
        # In an entity of two rows, nothing tells which of them is wrong.
        suspects = suspects | np.isclose(shares, shares[worst], rtol=1e-3, atol=0)
        errors[worst] -= surprises[worst] / roots[worst]
        whitened = whitening(errors)
        root = np.linalg.qr(whitened, mode="r")
        chance = rows * beta.sf(shares[worst], equations / 2, (spare - taken) / 2)
        if shares[worst] > LARGE_SHARE and chance < FALSE_ALARMS:
            found = Outliers(suspects, float(np.linalg.norm(with_all @ np.linalg.pinv(root), 2)))
    return found
