"""Warnings about results that divide by nearly nothing, or end at a negative quantity."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.types import Array

TINY = 1e-3  # a share or an elasticity that is too near zero to divide by
OFTEN_TINY = 0.05  # of the draws; an end of a 90% interval then rests on those
DRAWS_FOR_TINY = 400
WITHIN_INTERVAL = f", or may be by its {1 - 2 * OFTEN_TINY:.0%} interval"


def few_draws(count: int) -> slice:
    """Enough of ``count`` draws to tell how often a value is tiny."""
    return slice(None, None, 1 + count // DRAWS_FOR_TINY)


def often_under(floor: float, values: Array) -> Array:
    """Where more than a few of the draws, on the first axis, are under ``floor`` or undefined."""
    return np.mean(~(values >= floor), axis=0) > OFTEN_TINY


def how_often(draws: int) -> str:
    """What ``often_under`` found among this many draws, as the end of a clause."""
    return f", in over {OFTEN_TINY:.0%} of the draws" if draws > 1 else ""


class Flagged(NamedTuple):
    """Where values are, or may well be, under a floor."""

    mask: Array  # row, label
    labels: Sequence[str]
    describe: Callable[[Array], str]  # the rows that a mask picks
    evidence: str  # ends the clause that names them

    @property
    def _which(self) -> list[str]:
        return list(compress(self.labels, self.mask.max(axis=0)))

    @property
    def _where(self) -> str:
        return self.describe(self.mask.max(axis=1)) + self.evidence

    def warn_of_tiny(self, subject: str) -> None:
        """Of a result that divides by these, which should be positive."""
        if self.mask.any():
            warn(
                f"The {subject} of {self._which} is under {TINY:.1%} in {self._where}. These "
                "results divide by it, so they are unreliable there, and so is any mean of them. A "
                "fit's tables with average=True divide by the rows' total.",
                DataWarning,
            )

    def warn_of_negative(self) -> None:
        """Of a change that ends at quantities that cannot be."""
        if self.mask.any():
            warn(
                f"After the change, the share of {self._which} is negative in {self._where}, so "
                "the results have no meaning there. Fit with a region that holds the points after "
                "the change.",
                DataWarning,
            )
