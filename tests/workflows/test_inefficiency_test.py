"""A frontier's maximum and its test of no inefficiency, against SciPy. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_regularity as pr

pytestmark = pytest.mark.no_model

FORM = pr.CobbDouglasProduction(["x"], "y")


def farms(inefficiency, rows=80, slope=0.6):
    """The errors are the quantiles of ``v - u``, in random order, so that the skew is known."""
    rng = np.random.default_rng(0)
    law = stats.skewnorm(-inefficiency / 0.1, 0, np.hypot(inefficiency, 0.1))
    log_x, errors = rng.normal(size=rows), rng.permutation(law.ppf((np.arange(rows) + 0.5) / rows))
    return pd.DataFrame(np.exp(np.c_[log_x, 1 + slope * log_x + errors]), columns=["x", "y"])


def maximum(data, **options):
    options = {"errors": "half-normal", "draws": 0} | options
    return pr.fit_frontier(FORM, data, **options).maximum_likelihood()


def half_normal(errors, sigma_u, sigma_v):
    return stats.skewnorm.logpdf(errors, -sigma_u / sigma_v, 0, np.hypot(sigma_u, sigma_v))


def two_piece(errors, omega, gamma):
    return np.log(2 / omega) + stats.norm.logpdf(
        errors / omega / np.where(errors < 0, gamma, 1 - gamma)
    )


def by_scipy(data, log_density, start):
    """The estimates, their standard errors, and the maximum."""
    log_x, log_y = np.log([data.x, data.y])

    def loss(point):
        return -log_density(log_y - point[0] - point[1] * log_x, *point[2:]).sum()

    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000}
    found = optimize.minimize(loss, [1, 0.6, *start], method="Nelder-Mead", options=options)
    steps, x = 1e-4 * np.eye(4), found.x
    hessian = [
        [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in steps]
        for b in steps
    ]
    return x, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-8))), -found.fun


def normal_height(data):
    log_x, log_y = np.log([data.x, data.y])
    residuals = log_y - np.polyval(np.polyfit(log_x, log_y, 1), log_x)
    return stats.norm.logpdf(residuals, 0, residuals.std()).sum()


@pytest.mark.parametrize(
    ("errors", "log_density", "start"),
    [("half-normal", half_normal, [0.3, 0.1]), ("two-piece", two_piece, [0.4, 0.7])],
)
def test_estimates_and_standard_errors(errors, log_density, start):
    data = farms(0.3)
    estimates, spreads, height = by_scipy(data, log_density, start)
    best = maximum(data, errors=errors)
    assert best.log_likelihood == pytest.approx(height, abs=1e-6)
    assert_allclose(best.estimates["estimate"], estimates, atol=1e-4)
    assert_allclose(best.estimates["se"], spreads, rtol=0.01)
    assert str(best).splitlines()[0] == f"Maximum log likelihood: {height:.4f}"
    assert not any(word in str(best) for word in ("boundary", "binds", "NOT CONVERGED"))


@pytest.mark.parametrize("inefficiency", [0.15, 0.3])
def test_the_p_value_is_half_that_of_a_chi_square(inefficiency):
    data = farms(inefficiency)
    ratio = 2 * (by_scipy(data, half_normal, [inefficiency, 0.1])[2] - normal_height(data))
    test = maximum(data).test()
    assert test.statistic == pytest.approx(ratio, abs=1e-5) and "half zero" in test.method
    assert test.p_value == pytest.approx(stats.norm.sf(np.sqrt(ratio)), rel=1e-4)


@pytest.mark.parametrize("region", [None, pr.Everywhere()])
def test_with_the_wrong_skew_the_maximum_is_least_squares_and_the_p_value_is_one(region):
    data = farms(-0.3)
    with pytest.warns(pr.DataWarning, match="wrong skew"):
        best = maximum(data, region=region)
    assert best.test(19)[:2] == (0, 1)
    log_x, log_y = np.log([data.x, data.y])
    line = np.polyfit(log_x, log_y, 1)
    expected = [*line[::-1], 0, np.std(log_y - np.polyval(line, log_x))]
    assert_allclose(best.estimates["estimate"], expected, atol=1e-6)
    assert best.estimates["se"].isna().all() and (best.efficiency == 1).all()
    assert "on a boundary: there is no inefficiency" in str(best)


@pytest.mark.parametrize(("slope", "binds"), [(0.6, False), (-0.1, True)])
def test_a_condition_that_binds_takes_away_the_standard_errors(slope, binds):
    best = maximum(farms(0.3, slope=slope), region=pr.Everywhere())
    assert best.estimates["estimate"].iloc[1] == pytest.approx(max(slope, 0), abs=0.05)
    assert list(best.estimates["se"].isna()) == [binds] * 4
    assert ("A condition binds" in str(best)) == binds


@pytest.mark.filterwarnings("ignore:The conditions moved")
def test_a_condition_that_binds_from_above_does_too():
    def at_most_half(local):
        return 0.5 - local.output_elasticities

    best = maximum(farms(0.3), region=pr.Box({"x": (1e-3, 1e3)}), conditions=at_most_half)
    assert best.estimates["estimate"].iloc[1] == pytest.approx(0.5, abs=1e-4)
    assert best.estimates["se"].isna().all()


def test_a_cost_frontiers_scores_are_those_of_battese_and_coelli():
    data = farms(-0.3).assign(b=np.linspace(1, 3, 80))
    data = data.assign(a=data.x * data.b, cost=data.y * data.b)
    form = pr.CobbDouglas(["a", "b"])
    best = pr.fit_frontier(
        form, data, cost="cost", errors="half-normal", draws=0
    ).maximum_likelihood()
    intercept, slope, u, v = best.estimates["estimate"]
    mean = (np.log(data.y) - intercept - slope * np.log(data.x)) * u**2 / (u**2 + v**2)
    spread = u * v / np.hypot(u, v)
    ratio = stats.norm.cdf(mean / spread - spread) / stats.norm.cdf(mean / spread)
    assert_allclose(best.efficiency, np.exp(spread**2 / 2 - mean) * ratio, rtol=1e-6)


def test_a_two_piece_maximum_with_no_slope_has_its_own_likelihood():
    data = farms(0.3, slope=0)
    best = pr.fit_frontier("log(y) ~ 1", data, "production", draws=0).maximum_likelihood()
    mode, omega, gamma = best.estimates["estimate"]
    assert best.log_likelihood == pytest.approx(
        two_piece(np.log(data.y) - mode, omega, gamma).sum()
    )
    assert best.estimates["se"].gt(0).all()


@pytest.mark.slow
def test_the_bootstrap_of_overwhelming_evidence_gives_its_least_p_value():
    data = farms(0.4, 400)
    assert stats.chi2.sf(maximum(data).test().statistic, 1) < 1e-6
    # Not the data's seed, whose first noise would be log x itself, and fit exactly.
    test = maximum(data, region=pr.Everywhere()).test(19, random_seed=1)
    assert (test.p_value, test.method) == (1 / 20, "parametric bootstrap, 19 replications")


@pytest.mark.slow
def test_under_a_condition_that_is_slack_the_bootstrap_agrees_with_the_half_chi_square():
    data = farms(0.15, 200)
    expected = maximum(data).test()
    test = maximum(data, region=pr.Everywhere()).test(299, random_seed=0)
    assert test.statistic == pytest.approx(expected.statistic, abs=1e-5)
    error = np.sqrt(expected.p_value * (1 - expected.p_value) / 299)
    were_its_ratios_doubled = stats.chi2.sf(expected.statistic / 2, 1) / 2
    assert abs(test.p_value - expected.p_value) < 3 * error
    assert 3 * error < min(expected.p_value, were_its_ratios_doubled - expected.p_value)


@pytest.mark.slow
def test_a_model_with_more_parameters_gets_a_bootstrap():
    with pytest.raises(ValueError, match="replications"):
        maximum(farms(0.3)).test(18)
    data = farms(-0.3)
    with pytest.warns(pr.DataWarning, match="wrong skew"):
        assert "bootstrap" in maximum(data, errors="truncated-normal").test(19).method


def test_two_piece_errors_have_no_test_and_no_scores():
    best = maximum(farms(0.3), errors="two-piece")
    for call in (best.test, lambda: best.efficiency):
        with pytest.raises(ValueError, match="does not split"):
            call()
