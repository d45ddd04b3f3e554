"""Warnings about data come when they should, and not otherwise. All data are simulated.

The test run makes any warning of the package an error, so a fit outside ``pytest.warns`` is silent.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulations import leontief_design
from support import QUICK

import pymc_regularity as pr


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call(*arguments, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is pr.DataWarning)


def firms(rows=30):
    """``y`` is a production frontier's output, and ``xa`` and ``xb`` are Leontief demands."""
    rng = np.random.default_rng(0)
    prices = np.exp(rng.normal(0, 0.3, (rows, 2)))
    demands = leontief_design(prices) @ [1, 0.2, 1] + rng.normal(0, 0.1, (rows, 2))
    data = pd.DataFrame(np.c_[prices, demands], columns=["pa", "pb", "xa", "xb"])
    return data.assign(y=np.sqrt(data.xa * data.xb) * np.exp(-rng.exponential(0.3, rows)))


def system(data, prices=("pa", "pb"), quantities=("xa", "xb"), **options):
    form = pr.GeneralizedLeontief(prices)
    return pr.fit(form, data, quantities=list(quantities), region=None, draws=0, **options)


def frontier(data, inputs=("xa", "xb"), **options):
    return pr.fit_frontier(pr.CobbDouglasProduction(list(inputs), "y"), data, draws=0, **options)


@pytest.mark.parametrize("fit", [system, frontier])
@pytest.mark.parametrize(
    ("columns", "error", "warns"),
    [
        (["xa", "xb", "y"], 0, True),
        (["xa", "xb"], 0.0015, True),  # as from rounding
        (["xa", "xb"], -0.0015, True),
        (["xa", "xb"], 0.003, False),
        (["xa"], 0, False),  # one column can agree by chance
    ],
)
def test_a_row_of_totals(fit, columns, error, warns):
    data = firms(5)
    data.loc["Sum"] = data.mean()
    data.loc["Sum", columns] = data[columns][:5].sum() * (1 + error)
    said = warnings_of(fit, data)[1]
    assert ("row of totals" in said) == warns and ("Sum" in said) == warns


def test_columns_that_are_mostly_zero_are_not_taken_for_totals():
    data = firms().assign(d=np.r_[1, 1, 2, np.zeros(27)], e=np.r_[1, 2, 3, np.zeros(27)])
    said = warnings_of(pr.fit_frontier, "log(y) ~ d + e", data, "production", draws=0)[1]
    assert "totals" not in said


@pytest.mark.parametrize(
    ("fit", "copies", "warns"),
    [(system, 0, False), (system, 2, True), (frontier, 2, False), (frontier, 30, True)],
)
def test_repeated_rows(fit, copies, warns):
    """A frontier has few columns, in which some rows may agree by chance."""
    data = pd.concat([firms(), firms()[:copies]], ignore_index=True)
    said = warnings_of(fit, data)[1]
    assert (f"{copies} of {30 + copies} rows repeat" in said) if warns else not said


@pytest.mark.parametrize("fit", [system, frontier])
@pytest.mark.parametrize(("second", "warns"), [("ACME  Ltd.", True), ("Acme Inc", False)])
def test_two_spellings_of_one_entity(fit, second, warns):
    data = firms().assign(firm=np.repeat(["Acme Ltd", second, "Other"], 10))
    options = {"errors": "half-normal", "inefficiency": "constant"} if fit is frontier else {}
    said = warnings_of(fit, data, entity="firm", **options)[1]
    assert (f"both 'Acme Ltd' and {second!r}" in said) if warns else "Acme" not in said


@pytest.mark.parametrize(
    ("name", "warns"),
    [("ln_k", True), ("lnK", True), ("log(k)", True), ("logs", False), ("lng", False)],
)
def test_a_column_that_is_named_as_a_log(name, warns):
    said = warnings_of(frontier, firms().rename(columns={"xa": name}), [name, "xb"])[1]
    assert (f"[{name!r}] may already be logarithms" in said) if warns else not said


@pytest.mark.parametrize(
    ("prices", "quantities", "meant"),
    [
        (["pa", "pb"], ["xb", "xa"], ["xa", "xb"]),
        (["a_price", "b_price"], ["b_used", "a_used"], ["a_used", "b_used"]),
        ({"oil": "w1", "gas": "w2"}, ["q_gas", "q_oil"], ["q_oil", "q_gas"]),
        (["pa", "pb"], ["xa", "xb"], None),
        (["pa", "pb"], ["second", "first"], None),
    ],
)
def test_quantities_in_another_order_than_their_prices(prices, quantities, meant):
    data = firms()
    data.columns = [*(prices.values() if isinstance(prices, dict) else prices), *quantities, "y"]
    said = warnings_of(system, data, prices, quantities)[1]
    assert (f"you may mean {meant}" in said) if meant else not said


@pytest.mark.parametrize("intercept", ["", "0 + "])
@pytest.mark.parametrize(
    ("kind", "options", "warns"),
    [
        ("cost", {"errors": "half-normal"}, True),
        ("production", {"errors": "half-normal"}, False),
        ("cost", {}, False),  # the two-piece normal assumes no sign
    ],
)
def test_the_wrong_skew_is_that_of_least_squares(kind, options, warns, intercept):
    data = firms()
    x = np.c_[np.ones(30), np.log(data.xa)][:, bool(intercept) :]
    skew = stats.skew(np.log(data.y) - x @ np.linalg.lstsq(x, np.log(data.y))[0])
    formula = f"log(y) ~ {intercept}log(xa)"
    fit, said = warnings_of(pr.fit_frontier, formula, data, kind, draws=0, **options)
    assert skew < 0
    for text in (said, str(fit.summary())):
        assert (f"wrong skew for this {kind} frontier ({skew:.2f})" in text) == warns


@pytest.mark.parametrize(("errors", "omega_per_sigma"), [("two-piece", 2), ("half-normal", 1)])
@pytest.mark.parametrize(
    ("inflation", "prior", "warns"),
    [(0.6, None, True), (0.04, None, True), (0.03, None, False), (0.6, {"mean": [0, 1]}, False)],
)
def test_a_default_prior_that_decides_the_scale(errors, omega_per_sigma, inflation, prior, warns):
    """On 100 rows it warns from half a standard deviation of the scale, which is 3.5% of it.

    On standardized data the slope is nearly 1, so the prior adds ``0.001 + 0.001`` to the sum of
    squares. The noise is set so that this raises the scale by ``inflation``.
    """
    rng = np.random.default_rng(0)
    x, noise = stats.zscore(rng.normal(size=100)), rng.exponential(size=100)
    noise = stats.zscore(noise - np.polyval(np.polyfit(x, noise, 1), x))
    squares = 0.002 / ((1 + inflation) ** 2 - 1) / omega_per_sigma**2
    data = pd.DataFrame({"x": x, "y": 5 + x + noise * np.sqrt(squares / 100)})
    options = {"errors": errors, "prior": prior and pr.FrontierPrior(**prior), **QUICK}

    def stop(trace, draw):
        raise InterruptedError  # the warning would have come before sampling

    with warnings.catch_warnings(action="error", category=pr.DataWarning):
        pr.fit_frontier("y ~ x", data, "cost", draws=0, **options)  # a maximum has no prior
        with pytest.raises(pr.DataWarning if warns else InterruptedError) as stopped:
            pr.fit_frontier("y ~ x", data, "cost", tune=0, callback=stop, **options)
    assert not warns or f"raises it by about {inflation:.0%}" in str(stopped.value)
