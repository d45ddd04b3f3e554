"""The draw that is the best point estimate under a loss."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.types import Array


def least_expected_loss(
    draws: Array, norm: float | Callable[[Array], Array], power: float
) -> Array:
    """The row of ``draws`` that minimises the mean of ``norm(row - draw) ** power``."""
    if norm == 2 and power == 2:  # then it is the one nearest the mean
        return draws[((draws - draws.mean(axis=0)) ** 2).sum(axis=1).argmin()]
    losses = np.empty(len(draws))
    for part in with_progress(chunks(len(draws), draws.size), "Comparing draws"):
        distances = (
            norm(draws[part, None] - draws)
            if callable(norm)
            else cdist(draws[part], draws, "minkowski", p=norm)
        )
        losses[part] = (distances**power).mean(axis=1)
    return draws[losses.argmin()]
