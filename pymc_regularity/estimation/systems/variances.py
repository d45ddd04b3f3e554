"""Whether the rows' error variances are what the fit takes them for.

Each check asks two things: is the gap beyond chance, and is it large enough to matter?
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import chi2, rankdata

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array

PLAIN_RISE = 3.5  # standard errors of a rank correlation, which heavy tails do not disturb
WEIGHTS_MATTER = 1.1  # times a standard error; a 90% interval then covers under 87%
MUCH_LARGER = 1.25  # times a standard error
FALSE_ALARMS = 0.005  # among fits whose errors have one variance


def understatement_by_weights(weights: Array, distances: Array) -> float | None:
    """How many times too small a weighted mean's standard error is; None unless plainly so.

    ``distances`` are the rows' weighted squared residuals, which precisions would make alike. The
    mean's variance is in proportion to their weighted average, and the fit takes their plain one.
    """
    if not np.ptp(weights):
        return None
    factor = np.sqrt(np.average(distances, weights=weights) / distances.mean())
    rise = np.corrcoef(rankdata(weights), rankdata(distances))[0, 1] * np.sqrt(len(weights) - 1)
    return float(factor) if factor > WEIGHTS_MATTER and rise > PLAIN_RISE else None


def robust_ratios(features: Array, slopes: Array, residuals: Array) -> Array:
    """Each coefficient's robust standard error over its plain one; 1 unless plainly larger.

    ``residuals`` have unit covariance, and ``features @ slopes`` is the pull of each on each
    estimate. Let ``v`` be a row's share of the plain variance, and ``z`` its standardized pull. The
    robust variance over the plain one is ``sum v z ** 2`` (White 1980). With one error variance,
    that is about a scaled chi-square, whose spread comes from that of ``z ** 2`` (Koenker 1981).
    """
    sums = np.zeros((5, slopes.shape[2]))
    for part in chunks(len(residuals), slopes[0].size):
        design = np.tensordot(features[part], slopes, axes=1)  # row, equation, coefficient
        plain = (design**2).sum(axis=1)
        robust = np.einsum("rak,ra->rk", design, residuals[part]) ** 2
        squares = robust / np.where(plain > 0, plain, np.inf)
        sums += np.sum([plain, plain**2, robust, squares, squares**2], axis=1)
    plain, plain_squared, robust = sums[:3]
    second, fourth = sums[3:] / len(residuals)
    spread = np.maximum(fourth / second**2 - 1, 2.0)  # normal errors have 2
    freedom = 2 * plain**2 / (spread * plain_squared)
    chance = len(plain) * chi2.sf(freedom * robust / plain / second, freedom)
    ratios = np.sqrt(robust / plain)
    return np.where((ratios > MUCH_LARGER) & (chance < FALSE_ALARMS), ratios, 1.0)


def variance_line(name: str, ratio: float) -> str:
    """That the robust standard error of a coefficient is so many times the plain one."""
    return (
        "ERRORS DIFFER IN VARIANCE, so some intervals are too narrow: the robust standard error of "
        f"{name} is about {ratio:.2g} times as large. Use errors='robust'."
    )


def sandwich_lines(pulls: Array, names: Sequence[str]) -> list[str]:
    """The same check for any likelihood, from each row's pull on each estimate in standard errors.

    If the model is right, the squares of an estimate's pulls sum to about 1 (White 1982).
    """
    squares = (pulls**2).sum(axis=0)
    chance = np.sqrt(len(pulls)) * (pulls**2).std(axis=0)
    ratios = np.where(squares - 1 > PLAIN_RISE * chance, np.sqrt(squares), 1.0)
    worst = int(ratios.argmax())
    return [variance_line(names[worst], ratios[worst])] if ratios[worst] > MUCH_LARGER else []
