"""The likelihoods on arrays, against SciPy's densities."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import logit

from pymc_regularity.estimation.layout import Layout
from pymc_regularity.estimation.systems.densities import joint_log_density, row_log_densities
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays
from pymc_regularity.numerics.likelihoods import two_piece
from pymc_regularity.numerics.likelihoods.regression import NormalDensity, gaussian_log_likelihood

pytestmark = pytest.mark.no_model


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


def test_the_two_piece_density_is_two_half_normals():
    errors, omega, gamma = np.linspace(-2, 3, 11), 1.5, 0.2
    scales = omega * np.where(errors > 0, 1 - gamma, gamma)
    expected = stats.halfnorm.logpdf(np.abs(errors), scale=scales) + np.log(scales / omega)
    assert_allclose(two_piece.log_densities(errors, np.log(omega), logit(gamma)), expected)
    draws = two_piece.draw_errors(omega, gamma, (100_000,), np.random.default_rng(0))
    assert np.mean(draws < 0) == pytest.approx(gamma, abs=0.006)
    assert draws.std() == pytest.approx(two_piece.standard_deviation(omega, gamma), rel=0.012)


def test_the_two_piece_posterior_has_its_own_gradient():
    rng = np.random.default_rng(0)
    design, response, prior = rng.normal(size=(20, 3)), rng.normal(size=20), rng.normal(size=(3, 3))
    arrays = FrontierArrays(design, response, prior, prior[0], 2.0, 0.5, np.eye(3)[0])
    state = rng.normal(size=5) / 2
    slopes = approx_fprime(state, lambda x: arrays.log_posterior(x)[0])
    assert_allclose(arrays.log_posterior(state)[1], slopes, rtol=1e-5)


def test_a_scatter_that_rounding_makes_singular_is_not_a_perfect_fit():
    errors = np.random.default_rng(0).normal(size=(20, 2))
    expected = stats.multivariate_normal(cov=errors.T @ errors / 20).logpdf(errors).sum()
    assert np.isclose(gaussian_log_likelihood(errors.T @ errors, 20), expected)
    errors[0] = 2.0**40
    assert gaussian_log_likelihood(errors.T @ errors, 20) == -np.inf


def test_a_singular_covariance_is_never_likelier_than_the_best_one():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(25, 3))
    whitening = Whitening(Layout(pd.DataFrame(errors), None, None, None), False, None, np)
    best = stats.multivariate_normal(cov=errors.T @ errors / 25).logpdf(errors).sum()
    for root in rng.normal(size=(200, 3, 1)):  # two eigenvalues of rounding error
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            assert not joint_log_density(whitening, errors, np.eye(3), root @ root.T) > best
            assert not row_log_densities(whitening, errors, np.eye(3), root @ root.T).sum() > best
