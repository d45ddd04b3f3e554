"""The likelihoods on arrays, against SciPy's densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_regularity.numerics.likelihoods.regression import NormalDensity


def test_a_normal_density_stays_normal_far_out():
    mean, root = np.array([1.0, -2.0]), np.array([[2.0, 0.0], [0.5, 0.1]])
    law = stats.multivariate_normal(mean, root @ root.T)
    density = NormalDensity.around(mean, root)
    for x in (mean + 0.3, mean + 1e4):
        height, gradient = density(x)
        assert height == pytest.approx(law.logpdf(x) - law.logpdf(mean), rel=1e-10)
        assert density.log_likelihood(x) == pytest.approx(height, rel=1e-10)
        assert_allclose(gradient, np.linalg.solve(law.cov, mean - x))
        assert_allclose(density.standard_errors(x) @ density.standard_errors(x).T, law.cov)
