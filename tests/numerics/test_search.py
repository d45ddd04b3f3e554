"""The search for the peaks of a density."""

import numpy as np
import pytest

from pymc_regularity.numerics.optimisation.densities import density_peaks
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain

pytestmark = pytest.mark.no_model


def test_a_height_that_is_rounding_error_is_no_peak():
    def density(x):
        """A standard normal that breaks down far out, as the inverse of a singular matrix does."""
        if x[0] > 5:
            return 1e6 * np.random.default_rng(x.view(np.uint64)).random(), np.zeros(1)
        return -(x @ x) / 2, -x

    starts = [np.array([1.0]), np.array([7.0])]
    peaks = density_peaks(density, starts, np.eye(1), Projector(Domain()))
    assert [peak.point[0] for peak in peaks] == pytest.approx([0], abs=1e-6)
