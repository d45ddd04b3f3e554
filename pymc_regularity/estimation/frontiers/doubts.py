"""Signs that a frontier does not describe the data, or that the data hold a mistake."""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.around_maximum import AroundMaximum
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors
from pymc_regularity.estimation.frontiers.inefficiency import ErrorLaw
from pymc_regularity.estimation.frontiers.options import MEAN, NOISE, SCALE

LOWEST_MEAN = 0.1
LOWEST_BEST = 0.5  # a frontier is what the best attain
LOOSEST_SIZE = 0.6  # a standard error over the estimate, at which its 90% interval reaches zero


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


def why_far_from_normal(errors: ComposedErrors, around: AroundMaximum) -> str:
    """Empty if the data fix the sizes of inefficiency and of noise well enough for intervals.

    Where one is within chance of zero, the edge shapes the estimate's law, and a score's interval
    from the curvature runs from 0 to 1.
    """

    def log_sizes(vectors: Array) -> Array:
        law = ErrorLaw(errors, errors.rows, vectors)
        sizes = law.mean_inefficiency(), np.exp(law.indexes[NOISE] / 2)
        return np.log(np.mean(sizes, axis=2)).T

    relative_errors = around.standard_errors(log_sizes)
    if relative_errors.max() <= LOOSEST_SIZE:
        return ""
    name = ("mean inefficiency", "the noise's spread")[relative_errors.argmax()]
    return (
        f"the data hardly tell inefficiency from noise (the standard error of {name} is "
        f"{relative_errors.max():.0%} of it), so the estimate's law is far from normal"
    )
