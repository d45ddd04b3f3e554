import numpy as np
import pytest
from scipy import stats
from support import KLEM, PRICES, SHARE_COLUMNS, fit_klem, simulated_translog

import pymc_regularity as pr


def test_klem_on_the_string(string_fit):
    test = string_fit.test(replications=49, random_seed=1)
    assert test.statistics.loc["likelihood ratio", "statistic"] == pytest.approx(0.512, abs=1e-3)
    assert test.p_value > 0.2 and "do not reject" in str(test)
    assert abs(test.probability - 0.12) < 0.005 + 4 * test.probability_error
    assert test.violations["monotone_prices"].max() == 0
    assert test.violations["concave_prices"].max() < 1 - test.probability


def test_clearly_irregular_and_clearly_regular_data():
    form, rng = pr.Translog(["a", "b", "c"], "y"), np.random.default_rng(10)
    tests = [
        pr.fit(
            form, simulated_translog(200, rng, bend), region=None, draws=0, **SHARE_COLUMNS
        ).test(random_seed=1)
        for bend in (1.5, 0.0)
    ]
    assert tests[0].p_value < 0.01 and tests[0].violations["concave_prices"].min() > 0.99
    assert tests[1].p_value == tests[1].probability == 1


def one_restriction(standard_errors):
    """A Cobb-Douglas whose one slope must clear a bar that many standard errors above its estimate.

    Only the cost equation has that slope and an intercept, and the share equation has only a mean.
    So the slope's posterior is the t law of a regression of log cost on the rest and on the share.
    """
    rng = np.random.default_rng(11)
    data = simulated_translog(200, rng).assign(a=1.0, b=1.0)
    data["sb"] = 1 - data["sa"]
    x = np.column_stack([np.log(data.y), np.ones(200), data.sa])
    estimate, squares = np.linalg.lstsq(x, np.log(data.cost))[:2]
    bar = estimate[0] + standard_errors * np.sqrt(squares[0] / 197 * np.linalg.inv(x.T @ x)[0, 0])
    data["cost"] /= data.y**bar
    fit = pr.fit(
        pr.CobbDouglas(["a", "b"], "y"),
        data,
        shares=["sa", "sb"],
        cost="cost",
        region=None,
        draws=0,
    )
    return fit.test(conditions="monotone_output", replications=999, random_seed=1)


def test_a_probability_of_one_in_a_million():
    test, exact = one_restriction(4.9), stats.t(197).sf(4.9)
    assert exact < 1.1e-6 and test.probability_error < 0.3 * exact
    assert abs(test.probability - exact) < 4 * test.probability_error


def test_a_negligible_probability_has_the_right_order_of_magnitude():
    assert abs(np.log10(one_restriction(7.0).probability / stats.t(197).sf(7.0))) < 0.5


def test_one_inequality_gives_the_one_sided_p_value():
    test, exact = one_restriction(1.5), stats.t(197).sf(1.5)
    assert abs(test.p_value - exact) < 4 * np.sqrt(exact / 999)
    assert test.statistics.loc["F", "statistic"] == pytest.approx(1.5**2, rel=0.03)
    assert test.statistics.attrs["binding"] == 1


def test_a_nonlinear_condition_can_be_tested():
    fit = fit_klem(pr.Points(KLEM), pr.Translog(PRICES, "y"), conditions="convex_output", draws=0)
    test = fit.test(replications=19, random_seed=1)
    ratio = 2 * (fit.log_likelihood(fit.unrestricted()) - fit.log_likelihood(fit.mode()))
    assert test.statistics["statistic"].iloc[0] == pytest.approx(ratio) and 0 < test.p_value <= 1
