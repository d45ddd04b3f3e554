"""The EASI system's demands, welfare and arguments."""

import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from easi_reference import EVERY, FULL, GOODS, PLAIN, Reference, households, nearby
from numpy.testing import assert_allclose
from scipy import integrate
from support import differences

import pymc_regularity as pr
from pymc_regularity.calculus.interpreter import Interpreter

pytestmark = pytest.mark.no_model
ROWS = households(6, np.random.default_rng(0))
SOME = [
    pr.EASI(GOODS, "x", order=order, shifters=["size"], interactions=[name])
    for order, name in zip((1, 2, 5), EVERY, strict=True)
]


@pytest.mark.parametrize("form", [PLAIN, FULL, *SOME])
def test_shares_and_elasticities_follow_from_the_cost_function(form):
    beta = nearby(form, np.random.default_rng(1), 0.01)
    preferences, reference = form.bind(beta), Reference(form, beta, ROWS)
    shares, y = preferences.shares(ROWS).to_numpy(), reference.utility()
    assert_allclose(preferences.utility(ROWS), y, atol=1e-12)
    assert_allclose(shares, reference.shares(), atol=1e-12)
    for j, good in enumerate(GOODS):  # Shephard's lemma
        up, down = (
            Reference(form, beta, ROWS.assign(**{good: ROWS[good] * np.exp(h)})).log_cost(y)
            for h in (1e-5, -1e-5)
        )
        assert_allclose(shares[:, j], (up - down) / 2e-5, atol=1e-8)
    demands = preferences.demands(ROWS).to_numpy()
    slopes = differences(preferences.demands, ROWS, [*GOODS, "x"])[0] / demands[..., None]
    assert_allclose(preferences.elasticities(ROWS), slopes[..., :3], atol=1e-5)
    assert_allclose(preferences.expenditure_elasticities(ROWS), slopes[..., 3], atol=1e-5)
    hicksian = slopes[..., :3] + slopes[..., 3:] * shares[:, None]
    assert_allclose(preferences.elasticities(ROWS, "hicksian"), hicksian, atol=1e-5)
    slutsky = hicksian * shares[..., None]
    assert_allclose(slutsky, slutsky.transpose(0, 2, 1), atol=1e-5)


def test_variations_are_areas_under_compensated_demands():
    preferences = FULL.bind(nearby(FULL, np.random.default_rng(2), 0.01))
    row = {"a": 1.0, "b": 1.2, "c": 0.9, "x": 1.5, "size": 1.0}

    def spending_needed(start, end):
        def slope(price, x):
            return [preferences.demands(row | {"a": price, "x": x[0]})[0, 0].item()]

        return integrate.solve_ivp(slope, (start, end), [1.5], rtol=1e-9).y[0, -1]

    expected = [spending_needed(1.0, 1.4) - 1.5, 1.5 - spending_needed(1.4, 1.0)]
    assert_allclose(preferences.welfare(row, {"a": 1.4})["mean"], expected, rtol=1e-6)


def test_graphs_give_the_same_values_and_the_right_gradient():
    beta, vector = nearby(FULL, np.random.default_rng(3)), pt.vector(shape=(FULL.n_coefficients,))
    graphs = FULL.symbolic(vector, ROWS)
    found = Interpreter([vector], graphs.elasticities())(beta)
    assert_allclose(found, FULL.bind(beta).elasticities(ROWS), atol=1e-10)
    gradient = Interpreter([vector], pt.grad(graphs.shares[:, 0].sum(), vector))(beta)
    up, down = (
        np.array(
            [Reference(FULL, b, ROWS).shares()[:, 0].sum() for b in beta + h * np.eye(len(beta))]
        )
        for h in (1e-5, -1e-5)
    )
    assert_allclose(gradient, (up - down) / 2e-5, atol=1e-7)


def test_utility_is_on_a_rising_branch_or_else_missing():
    form = pr.EASI(["p", "q"], "x", order=2)
    # Log cost is y + 2 (0.5 - y ** 2), which peaks at 1.125 where y is 0.25.
    preferences = form.bind([0.5, 0.0, -1.0, 0.0])
    log_x = np.array([-3.0, 0.5, 1.1, 1.3])
    rows = pd.DataFrame({"p": np.exp(2.0), "q": 1.0, "x": np.exp(log_x)})
    with pytest.warns(pr.DataWarning, match=r"no level of utility .* \(row 3\)"):
        y = preferences.utility(rows).to_numpy()
    assert_allclose(y[:3], (1 - np.sqrt(9 - 8 * log_x[:3])) / 4)
    assert np.isnan(y[3])
    verdict = preferences.check(pr.Points(rows), "monotone_utility")["monotone_utility"]
    assert (verdict.share_of_region, verdict.witness["x"].item()) == (0.25, rows["x"][3])


def test_a_rising_root_is_found_from_a_start_where_cost_falls():
    # Log cost is y + 2 (1 - y ** 2 / 2). The search starts at 0.9, past its peak at 0.5.
    preferences = pr.EASI(["p", "q"], "x", order=2).bind([1.0, 0.0, -0.5, 0.0])
    y = preferences.utility({"p": np.exp(2.0), "q": 1.0, "x": np.exp(1.9)}).item()
    assert y == pytest.approx(0.5 - np.sqrt(0.35))


def test_a_base_divides_the_prices():
    beta = nearby(PLAIN, np.random.default_rng(4))
    row = ROWS.iloc[0]
    expected = PLAIN.bind(beta).shares(ROWS.assign(**ROWS[GOODS] / row[GOODS]))
    for base in row, row.to_dict(), ROWS.iloc[:1]:
        form = pr.EASI(GOODS, "x", shifters=["size"], base=base)
        assert_allclose(form.bind(beta).shares(ROWS), expected)


def test_restrictions_may_name_the_last_good_and_survive_pickling():
    form = pickle.loads(pickle.dumps(FULL.restrict("beta3:c = 0", {"gamma:a:c:utility": 0.01})))
    free = pd.Series(nearby(FULL, np.random.default_rng(5)), FULL.coefficient_names)
    free = free[form.coefficient_names]
    full = form.expand(free).to_series()
    assert full["beta3:a"] == pytest.approx(-full["beta3:b"])
    assert full["gamma:a:a:utility"] + full["gamma:a:b:utility"] == pytest.approx(-0.01)
    assert_allclose(form.bind(free).shares(ROWS), Reference(FULL, full, ROWS).shares())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": 0}, "order is a whole number"),
        ({"order": 2.5}, "order is a whole number"),
        ({"order": 10**6}, "order is a whole number"),
        ({"interactions": ["price:size"]}, r"Unknown interactions \['price:size'\]"),
        ({"interactions": "price:shifter"}, "need shifters"),
        ({"base": ROWS}, "one row of prices, not 6"),
        ({"base": {"a": 1, "b": 1}}, "'c'"),
        ({"base": {"a": 1, "b": 1, "c": 0}}, "positive"),
        ({"shifters": ["utility"], "interactions": EVERY}, "Rename a column"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pr.EASI(GOODS, "x", **arguments)


@pytest.mark.no_model
def test_a_table_says_why_a_budget_has_no_results():
    form = pr.EASI(["a", "b"], "x", order=2)
    preferences = form.bind({"alpha:a": 0.5, "beta1:a": 0, "beta2:a": -0.2, "gamma:a:a": 0})
    with pytest.warns(pr.DataWarning, match="unless it is missing"):
        table = preferences.scenario({"a": np.e, "b": 1, "x": 1e3}, {"a": 1.1})
    assert table["percent_change"].isna().all() and "no utility costs the budget" in repr(table)
