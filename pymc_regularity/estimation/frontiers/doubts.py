"""Signs that a composed error does not describe the data."""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors
from pymc_regularity.estimation.frontiers.options import MEAN, SCALE

LOWEST_MEAN = 0.1
LOWEST_BEST = 0.5  # a frontier is what the best attain


def skew_of(errors: ComposedErrors, residuals: Array) -> tuple[float, float]:
    """The skewness of least squares residuals, and that over its standard error under normality.

    Rows that share an inefficiency are averaged, and what its determinants explain is taken out.
    """
    rows = errors.rows
    firsts = np.unique(rows.groups, return_index=True)[1]
    means = np.bincount(rows.groups, residuals) / np.bincount(rows.groups)
    terms = np.hstack([rows.terms[MEAN], rows.terms[SCALE]])[firsts]
    left = means - terms @ np.linalg.lstsq(terms, means)[0]
    if len(left) < terms.shape[1] + 2 or not left.std() > 0:
        return np.nan, np.nan
    left /= left.std()
    skew = float(np.mean(left**3))
    return skew, skew * np.sqrt(len(left) / 6)


def absurd_scores(scores: Array) -> list[str]:
    """A message, if hardly anything is produced or no row comes near the frontier."""
    if scores.mean() >= LOWEST_MEAN and scores.max() >= LOWEST_BEST:
        return []
    return [
        f"The efficiency scores are absurd: their mean is {scores.mean():.2g}, and the best is "
        f"{scores.max():.2g}. Inefficiency has taken over the intercept, a trend or lasting "
        "differences between the entities, so its level means nothing. Try errors='half-normal', "
        "or more terms in the frontier."
    ]
