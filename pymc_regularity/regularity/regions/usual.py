"""Which rows a region with ``cover=`` holds: those whose regressors are least unusual.

Saved fits depend on this rule, so it may not change.
"""

import math
from numbers import Real

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function

ROUNDING = 1e-9  # relative; nearer distances are a tie, and thinner directions are no variation


def require_cover(cover: float) -> float:
    """``cover`` as a float, or an error that says what it is."""
    if isinstance(cover, bool) or not isinstance(cover, Real) or not 0 < cover <= 1:
        raise ValueError(
            "cover is the share of the rows that the region must hold, over 0 and at most 1, such "
            f"as 0.99; not {cover!r}."
        )
    return float(cover)


def squared_distances(form: Function, z: Array, points: Array) -> Array:
    """Mahalanobis's, of ``points`` from the mean of the rows ``z``, in the rows' covariance.

    Variables that must be positive count in logs. A column of two values does not count: all the
    rows of a rare category would be unusual, and would lose their regularity together.
    """
    logged = np.isin(form.variables, form.positive)
    varied = ((z > z.min(axis=0)) & (z < z.max(axis=0))).any(axis=0)
    rows, points = (np.log(x, where=logged, out=x.copy())[:, varied] for x in (z, points))
    mean, spread = rows.mean(axis=0), rows.std(axis=0)
    _, lengths, axes = np.linalg.svd((rows - mean) / spread, full_matrices=False)
    kept = lengths > ROUNDING * lengths.max(initial=0.0)
    return len(z) * (((points - mean) / spread @ axes[kept].T / lengths[kept]) ** 2).sum(axis=1)


def usual_rows(form: Function, z: Array, cover: float) -> Array:
    """A mask of the nearest rows that make up the share ``cover``, and of any ties."""
    count = max(1, math.ceil(cover * len(z) - ROUNDING))
    if count == len(z):
        return np.ones(len(z), dtype=bool)
    distances = squared_distances(form, z, z)
    return distances <= (1 + ROUNDING) * np.sort(distances)[count - 1]


def usual_center(form: Function, z: Array, usual: Array) -> Array:
    """The mean of all the rows; or of the usual ones, if stragglers make that unusual itself."""
    mean = z.mean(axis=0)
    if usual.all():
        return mean
    distances = squared_distances(form, z, np.vstack([mean, z[usual]]))
    return mean if distances[0] <= distances[1:].max() else z[usual].mean(axis=0)
