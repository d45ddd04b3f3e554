"""A result that divides by nearly nothing, or rests on a bad setting, is named."""

import numpy as np
import pandas as pd
import pytest
from simulations import PANEL_COLUMNS, leontief_panel, two_good_shares
from support import KLEM, fit_klem

import pymc_regularity as pr

pytestmark = pytest.mark.no_model
ROWS = pd.DataFrame({"p": 1.0, "q": 1.0, "x": [1, np.exp(3)], "t": 0.0}, ["usual", "odd"])
# In the odd row a share, a quantity, profit or an output elasticity is zero.
TASTES = pr.AlmostIdeal(["p", "q"], "x").bind([0.3, -0.1, 0])
COST = pr.Translog(["p", "q"], "x").bind(
    {"intercept": 0, "p": 0.3, "x": 0.6, "p:p": 0, "p:x": -0.1, "x:x": -0.2}
)
PROFIT = pr.GeneralizedLeontiefProfit(["p"], ["x"]).bind([np.exp(1.5), -1, 0])
DISTANCE = pr.TranslogInputDistance(["p"], ["x"]).bind([0, -0.6, 0.2])
CALLS = {
    "demand elasticities": TASTES.elasticities,
    "expenditure elasticities": TASTES.expenditure_elasticities,
    "demand scenario": lambda rows: TASTES.scenario(rows, {"q": 1.1}),
    "cost elasticities": COST.elasticities,
    "cost scenario": lambda rows: COST.scenario(rows, {"q": 1.1}),
    "cost's returns to scale": COST.returns_to_scale,
    "profit elasticities": PROFIT.elasticities,
    "profit scenario": lambda rows: PROFIT.scenario(rows, {"p": 1.1}),
    "distance's returns to scale": DISTANCE.returns_to_scale,
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:After the change")
@pytest.mark.parametrize("name", CALLS)
def test_a_divisor_near_zero_warns_of_its_row_alone(name):
    CALLS[name](ROWS.head(1))
    with pytest.warns(pr.DataWarning, match=r"is under 0.1% in row odd\. These results divide"):
        CALLS[name](ROWS)


def test_draws_warn_once_an_end_of_the_interval_rests_on_tiny_shares():
    def elasticities(tiny):
        alphas = np.where(np.arange(100) < tiny, 1e-4, 0.3)
        TASTES.form.bind(np.outer(alphas, [1, 0, 0])).elasticities(ROWS.head(1))

    elasticities(4)
    with pytest.warns(pr.DataWarning, match=r"share of \['p'\] .* over 5% of the draws"):
        elasticities(6)


def test_the_summary_names_a_tiny_share_behind_its_elasticities():
    data = leontief_panel(np.random.default_rng(0))
    data["xc"] *= 1e-4
    form = pr.Translog(list("abc"))
    fit = pr.fit(form, data, region=None, draws=0, **PANEL_COLUMNS)
    assert "The share of ['c'] is under 0.1% at the data's mean" in str(fit.summary())


def test_welfare_names_the_rows_that_break_negativity_in_any_draw():
    tastes = TASTES.form.bind([[0.4, -0.1, 0.1], [0.4, 0, 0]])
    rows = pd.DataFrame({"p": 1.0, "q": 1.0, "x": [1, 30, 1.1]}, list("abc"))
    with pytest.warns(pr.RegionWarning, match=r"1 of 3 points \(row b\), in 50.0% of the draws"):
        tastes.welfare(rows, {"p": 1.05})


def test_an_alpha0_far_from_the_data_is_named_with_one_that_suits_them():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.3, (2, 100))
    share = two_good_shares(np.array([0.5, 0.05, 0.02]), *logs)[0] + rng.normal(0, 0.01, 100)
    data = pd.DataFrame({"p": np.exp(logs[0]), "q": 1, "x": 1e4 * np.exp(logs[1]), "s": share})
    suited = np.floor(10 * (np.log(data["x"]) - share.mean() * logs[0]).min() - 1) / 10

    def summary(**settings):
        form = pr.AlmostIdeal(["p", "q"], "x", **settings)
        fit = pr.fit(form, data.assign(t=1 - share), shares=["s", "t"], region=None, draws=0)
        return str(fit.summary())

    assert "alpha0" not in summary() + summary(quadratic=True, alpha0=suited)
    for alpha0 in (0, 15):
        with pytest.warns(pr.DataWarning, match=f"Give alpha0={suited:g}"):
            assert "is far from the data" in summary(quadratic=True, alpha0=alpha0)


def test_a_table_says_when_its_point_is_outside_the_region():
    fit = fit_klem(pr.Points(KLEM.tail(20)), draws=0)
    table = fit.elasticity_table().round(3)
    for shown in (repr(table), table._repr_html_()):
        assert "The point is outside the region" in shown
    assert "which is outside the region" in str(fit.summary())
    note = fit.elasticity_table(KLEM.iloc[[0, 24]]).attrs["note"]
    assert "1 of the points (row 0)" in note and "IRREGULAR" in note
    assert "outside" not in repr(fit.elasticity_table(KLEM.tail(1)))
    assert "outside" not in repr(fit_klem(pr.String(KLEM), draws=0).elasticity_table())


def test_a_clustered_log_likelihood_is_called_that_of_independent_rows():
    data = leontief_panel(np.random.default_rng(0))
    options = {"entity": "firm", "errors": "clustered", "region": None, "draws": 0}
    fit = pr.fit(pr.GeneralizedLeontief(list("abc")), data, **options, **PANEL_COLUMNS)
    assert "Log likelihood as if the rows were independent" in str(fit.summary())


@pytest.mark.parametrize(
    "call",
    [
        lambda rows: TASTES.form.bind([0.05, 0, -0.3]).welfare(rows, {"p": 2}),
        lambda rows: TASTES.scenario(rows, {"x": 30}),
        lambda rows: COST.scenario(rows, {"x": 30}),
        lambda rows: PROFIT.scenario(rows, {"x": 30}),
    ],
)
def test_a_change_that_ends_at_a_negative_quantity_warns(call):
    with pytest.warns(pr.DataWarning, match=r"After the change, the share of \['p'\] is negative"):
        call(ROWS.head(1))
