"""The density of censored shares and their latent step, against quadrature and simulation."""

from itertools import product

import numpy as np
import pytest
from scipy import integrate, special, stats

from pymc_regularity.estimation.systems.censoring.zeros import zero_rows
from pymc_regularity.numerics.chains.latent_shares import redraw_zeros
from pymc_regularity.numerics.likelihoods import normal_tails
from pymc_regularity.numerics.likelihoods.censored import FINE, integrate_rows, rule_for

pytestmark = pytest.mark.no_model
THREE = np.array([0.1, 0.3]), np.array([[0.09, -0.03], [-0.03, 0.16]])
FIVE = np.array([0.3, -0.1, 0.3, 0.05]), 0.108 * np.eye(4) - 0.018


def integrals(shares, mean, covariance):
    shares = np.atleast_2d(shares).astype(float)
    rows = zero_rows(shares, np.ones(len(shares)))[1]
    rule = rule_for(int(rows.counts.max()), FINE)
    means = np.tile(mean, (len(shares), 1))
    heights, errors, spreads = integrate_rows(
        tuple(rows), tuple(rule), means, np.linalg.inv(covariance)
    )
    return heights - np.linalg.slogdet(covariance)[1] / 2, errors, spreads


def test_the_tails_agree_with_scipy():
    for x in (-60, -29, -31, -8, -2, 0.1, 2, 5):
        assert normal_tails.log_cdf(x) == pytest.approx(special.log_ndtr(x), rel=1e-9, abs=1e-15)
        assert normal_tails.quantile(special.log_ndtr(x)) == pytest.approx(x, rel=1e-6)
    for limit in (-20.0, -3.1, -2.9, 1.0):
        moments = np.empty(7)
        normal_tails.fill_moments(limit, moments)
        sums = [
            integrate.quad(
                lambda y, p=p, a=limit: y**p * np.exp(a * y - y * y / 2), 0, 12, epsabs=0
            )[0]
            for p in range(7)
        ]
        assert moments == pytest.approx(np.array(sums) / sums[0], rel=1e-7)


def test_edges_and_corners_have_the_probabilities_that_simulation_gives():
    """Without the Jacobian, the edges would have a sixth less."""
    errors = np.random.default_rng(0).multivariate_normal(*THREE, 400_000)
    is_bought = np.column_stack([errors, 1 - errors.sum(axis=1)]) > 0
    nodes, weights = special.roots_sh_legendre(30)
    for pattern in set(product([True, False], repeat=3)) - {(True,) * 3, (False,) * 3}:
        shares = np.zeros((30, 3))
        shares[:, list(pattern)] = np.column_stack([nodes, 1 - nodes]) if sum(pattern) == 2 else 1
        found = weights @ np.exp(integrals(shares, *THREE)[0])
        error = np.sqrt(found / len(errors))
        assert found == pytest.approx((is_bought == pattern).all(axis=1).mean(), abs=4 * error)


def by_quadrature(shares, mean, covariance):
    """The log density, and the errors' mean and covariance, on a grid of the latent zeros."""
    zeros = np.flatnonzero(shares == 0)
    nodes, weights = special.roots_sh_legendre(40)
    z = -2.5 * np.array(list(product(nodes, repeat=len(zeros))))
    t = 1 - z.sum(axis=1)
    latent = np.outer(t, shares)
    latent[:, zeros] = z
    errors = latent[:, :-1] - mean
    mass = np.prod(list(product(2.5 * weights, repeat=len(zeros))), axis=1)
    mass *= t ** (len(mean) - len(zeros)) * stats.multivariate_normal(cov=covariance).pdf(errors)
    return np.log(mass.sum()), np.average(errors, 0, mass), np.cov(errors.T, aweights=mass, ddof=0)


@pytest.mark.parametrize(
    "shares", [(0.5, 0.1, 0.3, 0.1, 0), (0.5, 0, 0.3, 0, 0.2), (0, 0.9, 0, 0.1, 0)], ids=str
)
def test_a_rows_density_and_moments_agree_with_a_grid(shares):
    expected = by_quadrature(np.array(shares), *FIVE)
    for found, wanted in zip(integrals(shares, *FIVE), expected, strict=True):
        assert found[0] == pytest.approx(wanted, abs=2e-6)


def test_many_zeros_far_from_the_mean_stay_accurate():
    covariance = 0.004 * (np.eye(6) - 1 / 7)
    cut = stats.multivariate_normal(np.full(6, 0.03), covariance, abseps=1e-12, releps=1e-3, seed=0)
    found = integrals(np.eye(7)[-1], cut.mean, covariance)[0][0]
    assert found == pytest.approx(np.log(cut.cdf(np.zeros(6))), abs=0.02)
    assert np.isfinite(integrals(np.eye(7)[-1], np.full(6, 5.0), covariance)[0][0])


def test_the_latent_step_keeps_the_law_given_what_was_seen():
    shares, count = np.array([0.5, 0, 0.3, 0, 0.2]), 20_000
    rows = zero_rows(np.tile(shares, (count, 1)), np.ones(count))[1]
    zeros, rng = np.zeros((count, 4)), np.random.default_rng(0)
    for _ in range(30):
        means = np.tile(FIVE[0], (count, 1))
        latent = redraw_zeros(tuple(rows), means, np.linalg.inv(FIVE[1]), zeros, rng)
    _, mean, covariance = by_quadrature(shares, *FIVE)
    spreads = np.sqrt(np.diag(covariance))
    assert np.abs((latent.mean(axis=0) - FIVE[0] - mean) / spreads).max() < 4 / np.sqrt(count)
    assert latent.std(axis=0) == pytest.approx(spreads, rel=0.03)
