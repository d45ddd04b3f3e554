"""The posterior of equations that are not linear in the coefficients, without compiling them.

The errors are normal and independent, and the equations can pull a gradient back themselves.
"""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.profile import ExpandedProfile, Profile
from pymc_regularity.estimation.systems.rows import residuals_of
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.likelihoods.regression import density_of_errors
from pymc_regularity.numerics.optimisation.peaks import Density


class RowsDensity:
    """``|E'E| ** (-n / 2)`` and its gradient, from all the rows."""

    def __init__(self, equations: Equations, whitening: Whitening) -> None:
        self.equations = equations
        self.whitening = whitening

    def __call__(self, x: Array) -> tuple[float, Array]:
        whitened = self.whitening(residuals_of(self.equations, x))
        height, weights = density_of_errors(whitened, float(self.whitening.freedom))
        if not height < np.inf:
            return -np.inf, np.zeros(len(x))
        in_the_fit = self.whitening.times_precision(weights)
        return float(height), self.equations.pull_back(x, in_the_fit, self.equations.z)


def nonlinear_density(equations: Equations, whitening: Whitening, profile: Profile) -> Density:
    """The fastest that the equations offer, given their ``profile`` under ``whitening``."""
    if isinstance(profile, ExpandedProfile):
        return equations.expanded_density(profile.compressed.rotated, whitening.freedom)
    compiled = None if whitening.effects else equations.weighted_density(whitening.roots[:, 0])
    return compiled or RowsDensity(equations, whitening)
