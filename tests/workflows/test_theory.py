import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import KLEM, PRICE_CONDITIONS, PRICES, SHARE_COLUMNS, fit_klem, simulated_translog

import pymc_regularity as pr
from pymc_regularity.numerics.inference import splitting


def test_klem_on_the_string(string_fit):
    test = string_fit.test(replications=49, random_seed=1)
    assert test.statistics.loc["likelihood ratio", "statistic"] == pytest.approx(0.512, abs=1e-3)
    assert test.p_value > 0.2 and "do not reject" in str(test)
    assert abs(test.probability - 0.12) < 0.005 + 4 * test.probability_error
    assert test.violations["monotone_prices"].max() == 0
    highest = test.violations["concave_prices"].nlargest(5)
    assert {int(line.split()[0]) for line in str(test).splitlines()[-5:]} == set(highest.index)
    assert test.violations["concave_prices"].max() < 1 - test.probability


def test_clearly_irregular_and_clearly_regular_data():
    form, rng = pr.Translog(["a", "b", "c"], "y"), np.random.default_rng(10)
    tests = [
        pr.fit(
            form, simulated_translog(200, rng, curvature), region=None, draws=0, **SHARE_COLUMNS
        ).test(random_seed=1)
        for curvature in (1.5, 0.0)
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
    test = fit.test(replications=99, random_seed=1)
    ratio = 2 * (fit.log_likelihood(fit.unrestricted()) - fit.log_likelihood(fit.mode()))
    assert test.statistics["statistic"].iloc[0] == pytest.approx(ratio)
    # With one restriction binding, the p-value is near half that of a chi-square.
    assert test.statistics.attrs["binding"] == 1
    near = stats.chi2.sf(test.statistics.loc["likelihood ratio, Bartlett", "statistic"], 1) / 2
    assert 0 <= round(100 * test.p_value - 1) <= stats.binom.isf(0.001, 99, near)


def one_slope(standard_errors, rows=30, share=0.5, **options):
    """A cost equation alone, whose output slope is that many standard errors under zero.

    It is a regression with three coefficients, so each statistic is a function of that t ratio.
    """
    rng = np.random.default_rng(0)
    x, log_cost = np.c_[np.ones(rows), rng.normal(size=(rows, 2))], rng.normal(0, 0.1, rows)
    estimate, squares = np.linalg.lstsq(x, log_cost)[:2]
    error = np.sqrt(squares[0] / (rows - 3) * np.linalg.inv(x.T @ x)[2, 2])
    log_cost += x @ ([0, share, -standard_errors * error] - estimate)
    data = pd.DataFrame(np.exp(np.c_[x[:, 1:], log_cost]), columns=["a", "y", "cost"]).assign(b=1.0)
    form, data = pr.CobbDouglas(["a", "b"], "y"), data.assign(firm=np.arange(rows) // 2)
    return pr.fit(form, data, cost="cost", region=None, draws=0, **options)


def test_the_statistics_of_one_inequality_are_those_of_a_regression():
    table = one_slope(2.0).test(replications=1, random_seed=0).statistics
    ratio = 30 * np.log(1 + 2.0**2 / 27)
    bartlett = 1 - (3 + (1 - 1 + 1) / 2) / 30  # as in docs/results.md
    assert_allclose(table["statistic"], [ratio, bartlett * ratio, 4 * 30 / 27, 4], rtol=1e-4)


def test_two_inequalities_that_both_bind_give_the_f_of_two_equalities():
    fit = one_slope(3.0, share=-0.1)
    test = fit.test(replications=1, random_seed=0)
    x, y = np.c_[np.ones(30), np.log(fit.data[["a", "y"]])], np.log(fit.data.cost)
    free, restricted = (np.linalg.lstsq(x[:, :k], y)[1][0] for k in (3, 1))
    assert test.statistics.attrs["binding"] == 2
    f = (restricted - free) / 2 / (free / 27)
    assert test.statistics.loc["F", "statistic"] == pytest.approx(f, rel=1e-3)
    assert test.violations["monotone_prices"].min() > 0.99  # though only one share is negative


def test_a_regular_estimate_has_the_p_value_one():
    test = one_slope(-9.0).test(replications=1, random_seed=0)
    assert test.statistics.to_numpy().tolist() == [[0, 1]] * 4
    assert (test.probability, test.probability_error) == (1, 1 / 4000)


def test_clustered_errors_have_one_statistic_in_the_sandwichs_metric():
    fit = one_slope(2.0, entity="firm", errors="clustered")
    estimate, error = fit.summary().estimates.loc["y", ["SUR", "SUR se"]]
    statistics = fit.test(replications=1, random_seed=0).statistics["statistic"]
    assert_allclose(statistics[:3], (estimate / error) ** 2, rtol=0.01)


@pytest.mark.slow
def test_a_wall_that_is_nearly_binding_is_treated_as_binding():
    """The share is about one standard error above zero, and the regressors are independent.

    With both walls binding, the ratio is chi-square with 0, 1 or 2 degrees: 1/4, 1/2 and 1/4.
    """
    conditions = ["monotone_prices", "monotone_output"]
    test = one_slope(1.5, 400, 0.005).test(conditions=conditions, replications=999, random_seed=0)
    exact = stats.chi2.sf(1.5**2, [1, 2]) @ [0.5, 0.25]
    assert abs(test.p_value - exact) < 3 * np.sqrt(exact * (1 - exact) / 999)


@pytest.mark.slow
def test_the_bootstrap_of_a_short_sample_gives_the_p_value_of_students_t():
    test, exact = one_slope(1.0, 12).test(replications=1499, random_seed=0), stats.t(9).sf(1.0)
    error = np.sqrt(exact * (1 - exact) / 1499)
    assert_allclose(test.statistics["p_value"], exact, atol=3 * error)


@pytest.mark.parametrize("replications", [9, 19])
def test_the_least_p_value_counts_the_data_as_one_replication(replications):
    test = one_slope(6.0).test(replications=replications, random_seed=0)
    assert list(test.statistics["p_value"]) == [1 / (1 + replications)] * 4


@pytest.mark.parametrize(("t", "skipped"), [(9.72, False), (10.0, True)])
def test_only_an_overwhelming_rejection_skips_the_bootstrap(t, skipped):
    table = one_slope(t, 1000).test(replications=1, random_seed=0).statistics
    scaled = (1 - 3.5 / 1000) * np.array([1000 * np.log(1 + t**2 / 997), t**2 * 1000 / 997])
    assert (stats.chi2.sf(scaled[0] / 3, 3) < 1e-6) == skipped
    assert ("upper bounds" in table.attrs["method"]) == skipped
    expected = stats.chi2.sf(scaled, 3) if skipped else [0.5, 0.5]
    assert_allclose(table["p_value"], np.repeat(expected, 2), rtol=1e-3)
    assert (table["p_value"] > stats.t(997).sf(t)).all()  # they are upper bounds


def test_probabilities_that_are_counted_are_those_of_students_t():
    test, exact = one_slope(1.0).test(replications=1, random_seed=0), stats.t(27).sf(1.0)
    binomial = np.sqrt(exact * (1 - exact) / 4000)
    assert 0.7 * binomial < test.probability_error < 2 * binomial
    assert abs(test.probability - exact) < 4 * test.probability_error
    assert_allclose(test.violations["monotone_output"], 1 - test.probability)
    assert (test.violations[["monotone_prices", "largest_eigenvalue"]] == 0).all(axis=None)
    assert f"of regularity: {test.probability:.3g} (Monte Carlo error" in str(test)
    assert "order of magnitude" not in str(test)


def positive_cost(local):
    return local.cost


LINES = pr.String({"a": [0.5, 2], "b": 1, "y": [0.5, 2]})


@pytest.mark.parametrize(
    ("t", "options", "verdict"),
    [
        (1.0, {}, "The data do not reject the theory at the 5% level."),
        (-9, {"replications": 1}, "The data do not reject the theory at the 5% level."),
        (1.0, {"replications": 18}, "No verdict: 18 replications cannot reject at the 5% level."),
        (6.0, {"replications": 9}, "No verdict"),
        (1.0, {"conditions": "monotone_output"}, "The data do not reject these conditions"),
        (5.0, {"conditions": "monotone_output"}, "The data reject the theory"),
        (-9, {"conditions": "convex_output"}, "The data reject these conditions"),
        (
            -9,
            {"conditions": [*PRICE_CONDITIONS, "monotone_output", positive_cost], "region": LINES},
            "The data do not reject these conditions",
        ),
    ],
)
def test_the_verdict_claims_no_more_than_was_tested(t, options, verdict):
    test = one_slope(t).test(**{"replications": 19, "random_seed": 0} | options)
    assert str(test).splitlines()[1].startswith((verdict, "No verdict yet"))
    assert 0 < test.p_value <= 1
    text = str(test)
    assert text.splitlines()[1].startswith(verdict)
    assert ("only at a grid" in text) == ("region" in options)


@pytest.mark.parametrize(
    ("t", "verdict", "left"),
    [
        (-9, "The data do not reject", ".probability, .violations"),
        (0.5, "The data do not reject", ".p_value, .probability, .violations"),
        (2.0, "No verdict yet", ".p_value, .probability, .violations"),
        (60.0, "The data reject", ".probability, .violations"),
    ],
)
def test_printing_simulates_nothing_and_says_what_is_left(t, verdict, left, monkeypatch):
    test = one_slope(t, 200).test(random_seed=0)
    monkeypatch.delattr(type(test), "_fresh_rng")
    lines = str(test).splitlines()
    assert lines[1].startswith(verdict) and lines[-1].startswith(f"Left until asked for: {left}.")


def test_the_printed_bound_on_the_p_value_is_under_students_and_complete_leaves_nothing():
    test = one_slope(0.5).test(replications=19, random_seed=0)
    bound = float(str(test).split("the p-value is at least ")[1].split(". ")[0])
    assert stats.t(27).sf(0.5) - 0.03 < bound <= stats.t(27).sf(0.5)
    whole = str(test.complete())
    assert "Left until" not in whole and "p_value" in whole and "of regularity: 0." in whole


@pytest.mark.slow
def test_a_probability_under_the_smallest_is_said_to_be_so():
    test = one_slope(12.0, 1000).test(replications=1, random_seed=0)
    assert stats.t(997).sf(12.0) < 1e-25 and (test.probability, test.probability_error) == (
        0,
        1e-15,
    )
    assert "of regularity: under 1e-15" in str(test)


def test_an_estimate_that_collapses_is_not_given_as_a_number(monkeypatch):
    monkeypatch.setattr(splitting, "FEWEST_DISTINCT", 2.0)
    test = one_slope(4.0).test(replications=1, random_seed=0)
    with pytest.warns(pr.SamplerWarning, match="collapsed"):
        assert np.isnan(test.probability) and np.isnan(test.probability_error)
    assert "of regularity: not known" in str(test)
