import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc import testing
from scipy import stats
from support import QUICK, assert_mean

import pymc_regularity as pr
from pymc_regularity.numerics.chains.two_piece_lines import draw_on_line

SCALES = {"mu": testing.R, "sigma_left": testing.Rplusbig, "sigma_right": testing.Rplusbig}


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def log_density(value, mu, sigma_left, sigma_right):
    scale = np.where(value <= mu, sigma_left, sigma_right)
    return np.log(2 / (sigma_left + sigma_right)) + stats.norm.logpdf((value - mu) / scale)


def log_cdf(value, mu, sigma_left, sigma_right):
    total = sigma_left + sigma_right
    if value <= mu:
        return np.log(2 * sigma_left / total) + stats.norm.logcdf(value, mu, sigma_left)
    return np.log1p(-2 * sigma_right / total * stats.norm.sf(value, mu, sigma_right))


def quantile(q, mu, sigma_left, sigma_right):
    total = sigma_left + sigma_right
    if q <= sigma_left / total:
        return stats.norm.ppf(q * total / (2 * sigma_left), mu, sigma_left)
    return stats.norm.isf((1 - q) * total / (2 * sigma_right), mu, sigma_right)


def test_pymc_checks(uncompiled):
    testing.check_logp(pr.TwoPieceNormal, testing.R, SCALES, log_density)
    testing.check_logcdf(pr.TwoPieceNormal, testing.R, SCALES, log_cdf)
    testing.check_icdf(pr.TwoPieceNormal, SCALES, quantile)
    testing.check_logp(
        pr.TwoPieceNormal,
        testing.R,
        {"mu": testing.R, "omega": testing.Rplusbig, "gamma": testing.Unit},
        lambda value, mu, omega, gamma: log_density(value, mu, gamma * omega, (1 - gamma) * omega),
    )
    with pm.Model(coords={"firm": list("abc")}) as model:
        pr.TwoPieceNormal("x", mu=1, omega=2, gamma=0.25, dims="firm")
    testing.assert_support_point_is_expected(model, np.full(3, 1 + np.sqrt(2 / np.pi)))
    with pytest.raises(ValueError, match="either omega"):
        pr.TwoPieceNormal.dist(omega=1, sigma_left=1)


def test_draws_tails_truncation_and_censoring(uncompiled):
    law = pr.TwoPieceNormal.dist(mu=1, sigma_left=0.5, sigma_right=2)
    cdf = np.vectorize(lambda x: np.exp(log_cdf(x, 1, 0.5, 2)))
    draws = pm.draw(pr.TwoPieceNormal.dist(mu=1, omega=2.5, gamma=0.2, size=3000), random_seed=1)
    assert stats.kstest(draws, cdf).pvalue > 1e-3
    far_tail = np.log(1.6) + stats.norm.logsf(50)
    assert_allclose(pm.logccdf(law, [101.0, 0.0]).eval(), [far_tail, np.log(1 - cdf(0.0))])
    assert_allclose(
        pm.logp(pm.Censored.dist(law, -24, 101), [-24.0, 101.0]).eval(),
        [log_cdf(-24, 1, 0.5, 2), far_tail],
    )
    assert_allclose(
        pm.logp(pm.Truncated.dist(law, lower=101), 102.0).eval(),
        log_density(102, 1, 0.5, 2) - far_tail,
    )
    inside = pm.draw(pm.Truncated.dist(law, 0.5, 3, size=2000), random_seed=1)
    assert stats.kstest(inside, lambda x: (cdf(x) - cdf(0.5)) / (cdf(3) - cdf(0.5))).pvalue > 1e-3


SEVEN = np.array([-1, -0.2, 0.1, 0.4, 1.1, 2.5, 3])


@pytest.mark.parametrize(
    ("errors", "rates", "gamma", "precision", "pull", "ends"),
    [
        (SEVEN, np.ones(7), 0.2, 0.0, 0.0, (-np.inf, np.inf)),
        (SEVEN, np.array([1, -2, 0, 0.5, 0, -1, 3.0]), 0.7, 2.0, -1.0, (-np.inf, np.inf)),
        (np.array([1.0, 1, 1, 2, 2]), np.ones(5), 0.001, 0.0, 0.0, (-np.inf, np.inf)),
        (SEVEN - 8, np.ones(7), 0.5, 0.0, 0.0, (-0.1, 0.5)),
    ],
    ids=["seven points", "mixed signs and a prior", "ties and extreme skew", "chord in the tail"],
)
def test_line_draws_match_numerical_integration(errors, rates, gamma, precision, pull, ends):
    rng, scales = np.random.default_rng(12), (3 * gamma, 3 * (1 - gamma))
    draws = [
        draw_on_line(errors, rates, scales[0] ** -2, scales[1] ** -2, precision, pull, *ends, rng)
        for _ in range(20_000)
    ]
    grid = np.linspace(*np.clip(ends, -10, 10), 100_001)
    heights = (
        log_density(errors - grid[:, None] * rates, 0, *scales).sum(axis=1)
        + pull * grid
        - precision * grid**2 / 2
    )
    weights = np.exp(heights - heights.max())
    assert (
        stats.kstest(draws, lambda x: np.interp(x, grid, weights.cumsum() / weights.sum())).pvalue
        > 1e-3
    )
    if gamma == 0.2:
        assert_allclose(
            [np.mean(draws), np.std(draws)], [-0.513, 0.504], atol=4 * 0.504 / np.sqrt(20_000)
        )


@pytest.mark.parametrize("exact", [True, False])
def test_hit_and_run_on_a_regression_matches_integration(exact):
    rng = np.random.default_rng(13)
    x = rng.normal(3, 0.5, 20)  # far from zero, so the intercept and slope are highly correlated
    y = 1 + x + rng.exponential(size=20)
    prior, reference = (pm.Normal, stats.norm) if exact else (pm.Logistic, stats.logistic)
    with pm.Model():
        a, b = prior("a", 0, 2), prior("b", 0, 2)
        pr.TwoPieceNormal("y", a + b * x, omega=1.5, gamma=0.2, observed=y)
        step = pr.HitAndRun()
        posterior = pm.sample(step=step, chains=2, **QUICK)["posterior"]
    assert step.exact == exact
    a, b = np.meshgrid(np.linspace(-6, 8, 500), np.linspace(-2, 4, 500))
    heights = log_density(y, a[..., None] + b[..., None] * x, 0.3, 1.2).sum(axis=-1)
    weights = np.exp(heights) * reference.pdf(a, 0, 2) * reference.pdf(b, 0, 2)
    for draws, values in ((posterior["a"], a), (posterior["b"], b), (posterior["b"] ** 2, b**2)):
        assert_mean(draws, np.average(values, weights=weights))
