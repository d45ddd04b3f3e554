"""A fit's tables of elasticities, scenarios and welfare, against differences of total demand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import KLEM
from table_support import (
    FORMS,
    GOODS,
    QUANTITIES,
    SHARES,
    assert_means,
    fitted,
    log_slope,
    panel,
    price_slopes,
    quantities_of,
    trend_slope,
    with_sampling_weights,
)

import pymc_regularity as pr
from pymc_regularity.base import arrays
from pymc_regularity.economics.common import tabulation

no_model = pytest.mark.no_model


def total_of(method, weights=1.0):
    return lambda rows: np.sum(np.asarray(method(rows)).T * np.asarray(weights), axis=-1)


def total_demand(technology, weights=1.0):
    return total_of(lambda rows: quantities_of(technology, rows), weights)


@no_model
@pytest.mark.parametrize("name", FORMS)
def test_an_average_is_the_elasticity_of_total_demand(name):
    data, fit = fitted(name)
    assert_means(fit.elasticity_table(average=True), price_slopes(total_demand(fit.mode()), data))
    rows = data.tail(3).set_index(["firm", "t"], drop=False)
    table = fit.elasticity_table(rows)
    assert_means(table, fit.mode().elasticities(rows))
    assert table.index[-1] == ((11, 5), "c", "c")


@no_model
def test_expenditure_elasticities_are_in_a_table_and_in_the_summary():
    data, fit = fitted("demand")
    demand = total_demand(fit.mode())
    table = fit.elasticity_table(data, "expenditure", average=True)
    assert_means(table, log_slope(demand, data, ["spent"]))
    assert list(table.index) == GOODS and (table["upper"] > table["lower"]).all()
    center = data.mean(numeric_only=True).to_frame().T.assign(zone=data["zone"].mode()[0])
    [shown] = [t for title, t in fit.summary().tables.items() if title.startswith("Expenditure")]
    assert_allclose(shown.loc["elasticity"], log_slope(demand, center, ["spent"]), atol=1e-4)


@no_model
def test_a_hicksian_average_holds_each_households_utility():
    data, fit = fitted("demand")
    tastes, start = fit.mode(), data.head(20)
    bundles = quantities_of(tastes, start)

    def compensated(rows):  # Slutsky's compensation, which is Hicks' to first order
        return total_demand(tastes)(rows.assign(spent=(bundles * rows[GOODS]).sum(axis=1)))

    table = fit.elasticity_table(start, "hicksian", average=True)
    assert_means(table, price_slopes(compensated, start))


@no_model
def test_averages_of_substitution_follow_from_total_demands_and_total_cost():
    data, fit = fitted("translog")
    price = price_slopes(total_demand(fit.mode()), data)
    shares = price_slopes(total_of(fit.mode().cost), data)[0]
    morishima = price - np.diag(price)
    weighted = shares[:, None] * morishima
    shadow = (weighted + weighted.T) / np.add.outer(shares, shares)
    for kind, expected in {
        "allen": price / shares,
        "morishima": morishima,
        "shadow": shadow,
    }.items():
        assert_means(fit.elasticity_table(kind=kind, average=True), expected)


@no_model
def test_scale_technical_change_and_shadow_prices_are_those_of_total_cost():
    data, fit = fitted("translog")
    cost = total_of(fit.mode().cost)
    scale = (1 - log_slope(cost, data, ["k"])) / log_slope(cost, data, ["y"])
    saved = (cost(data.assign(k=data["k"] - 1e-5)) - cost(data.assign(k=data["k"] + 1e-5))) / 2e-5
    expected = {
        "returns_to_scale": scale,
        "technical_change": -trend_slope(cost, data),
        "shadow_price": saved / len(data),
    }
    for kind, value in expected.items():
        assert_means(fit.elasticity_table(kind=kind, average=True), value)


@no_model
def test_a_cobb_douglas_profit_function_has_its_technologys_returns_to_scale():
    """For ``y = b^0.2 c^0.3 k^0.4``, profit is in proportion to ``a^2 b^-0.4 c^-0.6 k^0.8``."""
    data = panel()
    profit = data.eval("a**2 * b**-0.4 * c**-0.6 * k**0.8 * exp(0.03 * t)").to_numpy()
    noise = np.random.default_rng(0).lognormal(0, 1e-5, (len(data), 3))
    data[QUANTITIES] = noise * np.outer(profit, [2, 0.4, 0.6]) / data[GOODS].to_numpy()
    fit = pr.fit(FORMS["translog profit"], data, quantities=QUANTITIES, region=None, draws=0)
    for kind, truth in {"returns_to_scale": 0.9, "technical_change": 0.03}.items():
        table = fit.elasticity_table(kind=kind, average=True)
        assert table.loc[kind, "mean"] == pytest.approx(truth, abs=1e-4)


def frontier_of(form):
    """Simulated farms, and their fit with no draws."""
    rng = np.random.default_rng(0)
    first, second, t = rng.normal(0, 0.4, (3, 200))
    errors = rng.normal(0, 0.02, 200) - np.abs(rng.normal(0, 0.05, 200))
    logs = np.c_[first, second, 0.5 * first + 0.3 * second + 0.1 * first * (second + t) + errors]
    data = pd.DataFrame(np.exp(logs), columns=[*QUANTITIES[:2], "y"]).assign(t=t)
    return data, pr.fit_frontier(form, data, errors="half-normal", region=None, draws=0)


@no_model
def test_a_production_frontier_has_tables_of_its_total_output():
    data, fit = frontier_of(pr.TranslogProduction(QUANTITIES[:2], "y", trend="t"))
    output = total_of(fit.mode().output)
    expected = {
        None: [log_slope(output, data, [column]) for column in QUANTITIES[:2]],
        "returns_to_scale": log_slope(output, data, QUANTITIES[:2]),
        "technical_change": trend_slope(output, data),
    }
    for kind, value in expected.items():
        table = fit.elasticity_table(kind=kind, average=True)
        assert_means(table, value)
        assert (table["sd"] > 0).all()
    with pytest.raises(ValueError, match="has no prices"):
        fit.scenario(data, {"xa": 1.1})


@no_model
@pytest.mark.parametrize(
    ("form", "sign"), [(pr.TranslogInputDistance, 1), (pr.TranslogOutputDistance, -1)]
)
def test_a_distance_frontier_has_tables_of_its_mean_elasticities(form, sign):
    inputs = QUANTITIES[:2]
    data, fit = frontier_of(form(inputs, ["y"], trend="t"))

    def distance(rows):
        return np.exp(np.log(fit.mode().distance(rows).to_numpy()).mean())

    expected = {
        "input": [log_slope(distance, data, [column]) for column in inputs],
        "output": log_slope(distance, data, ["y"]),
        "returns_to_scale": -log_slope(distance, data, inputs) / log_slope(distance, data, ["y"]),
        "technical_change": sign * trend_slope(distance, data),
    }
    for kind, value in expected.items():
        assert_means(fit.elasticity_table(kind=kind, average=True), value)


@no_model
def test_shares_alone_are_weighted_by_any_observed_cost_and_else_by_the_shares():
    data, form = panel(), pr.Translog(GOODS, "y")
    options = {"region": None, "draws": 0, "equations": "shares"}
    alone = pr.fit(form, data, shares=SHARES, **options)
    shares = alone.mode().shares(data).to_numpy()
    each = alone.mode().elasticities(data).to_numpy()
    changes = alone.mode().scenario(data, {"a": 1.2})["percent_change"].to_numpy().reshape(-1, 4)

    def check(fit, sizes, costs):
        table = fit.elasticity_table(average=True)
        assert_means(table, np.einsum("ri,rij->ij", sizes / sizes.sum(axis=0), each))
        scenario = fit.scenario(factors={"a": 1.2}, average=True)
        assert_means(scenario, np.average(changes, axis=0, weights=np.c_[sizes, costs]))
        return repr(table)

    assert "weighted by its share" in check(alone, shares, np.ones(len(data)))
    demands = shares * data[["spent"]].to_numpy() / data[GOODS].to_numpy()
    for named in ({"quantities": QUANTITIES}, {"shares": SHARES, "cost": "spent"}):
        fit = pr.fit(form, data, **named, **options)
        assert "weighted" not in check(fit, demands, data["spent"])
    with pytest.raises(ValueError, match=r"shares alone does not identify.*Choose from \['price'"):
        alone.elasticity_table(kind="returns_to_scale")


@no_model
def test_a_share_near_zero_does_not_blow_up_an_average():
    data, fit = fitted("translog")
    rows = data.head(10)

    def last_share(log_y):
        return fit.mode().shares(rows.head(1).assign(y=np.exp(log_y)))[0, 2].item() - 1e-9

    rows = rows.assign(y=[np.exp(brentq(last_share, -30, 0)), *rows["y"][1:]])
    with pytest.warns(pr.DataWarning, match=r"\['c'\] is under 0.1% in row 0\b"):
        assert fit.elasticity_table(rows)["mean"].abs().max() > 1e6
    assert fit.elasticity_table(rows, average=True)["mean"].abs().max() < 1
    with pytest.warns(pr.DataWarning, match="in the total of 0, 0"):
        fit.elasticity_table(rows, by=["firm", "t"])


@no_model
def test_with_no_draws_a_share_whose_interval_reaches_zero_is_named():
    data, fit = fitted("translog")
    steps = np.linalg.cholesky(fit.covariance()).T
    around = fit.form.bind(fit.mode().coefficients.to_numpy() + steps)

    def row_with_share(errors):
        def gap(log_y):
            row = data.head(1).assign(y=np.exp(log_y))
            share = fit.mode().shares(row)[0, 2].item()
            return share - 1e-3 - errors * np.linalg.norm(around.shares(row)[:, 0, 2] - share)

        return data.head(1).assign(y=np.exp(brentq(gap, -30, 0)))

    fit.elasticity_table(row_with_share(errors=2))
    with pytest.warns(pr.DataWarning, match="in row 0, or may be by its 90% interval"):
        fit.elasticity_table(row_with_share(errors=1.3))


@no_model
def test_groups_are_averages_of_their_rows_however_the_work_is_cut_up(monkeypatch):
    data, fit = fitted("demand")
    rows = data.sample(20, random_state=0).set_index("firm")
    demand = total_demand(fit.mode())
    expected = [price_slopes(demand, part) for _, part in rows.groupby(["zone", "firm"])]
    monkeypatch.setattr(tabulation, "POINTS_PER_BLOCK", 3)
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 1500)
    table = fit.elasticity_table(rows, by=["zone", "firm"])
    assert_means(table, expected)
    assert table.index.names == ["zone", "firm", "good", "price"]
    assert table.index[0] == ("north", rows.query("zone == 'north'").index.min(), "a", "a")
    assert "uncertainty" in table.attrs


@no_model
def test_averages_and_the_mean_row_use_the_sampling_weights():
    data, fit = with_sampling_weights("demand")
    demand = total_demand(fit.mode(), data["n"])
    assert_means(fit.elasticity_table(average=True), price_slopes(demand, data))
    change = 100 * (demand(data.assign(a=1.1 * data["a"])) / demand(data) - 1)
    assert_means(fit.scenario(data, {"a": 1.1}, average=True), change)
    center = {c: np.average(data[c], weights=data["n"]) for c in [*GOODS, "spent", "t"]}
    assert data["zone"].mode()[0] == "north"
    assert_means(fit.elasticity_table(), fit.mode().elasticities(center | {"zone": "south"}))
    with pytest.raises(pr.DataError, match="sampling weights, so an average needs the column 'n'"):
        fit.elasticity_table(data.drop(columns="n"), average=True)


@no_model
def test_total_welfare_is_the_weighted_sum_of_what_restores_each_utility():
    data, fit = with_sampling_weights("demand")
    tastes, before = fit.mode(), data.head(4)
    after = before.assign(a=1.2 * before["a"])

    def budgets(prices, target):
        def gap(spent, row):
            reached = tastes.utility(prices.loc[[row]].assign(spent=spent))
            return reached.item() - tastes.utility(target.loc[[row]]).item()

        return np.array([brentq(gap, x / 2, 2 * x, (row,)) for row, x in target["spent"].items()])

    each = np.c_[budgets(after, before) - after["spent"], before["spent"] - budgets(before, after)]
    assert_means(fit.welfare(before, {"a": 1.2}), each)
    table = fit.welfare(before, {"a": 1.2}, average=True)
    assert_means(table.loc["total"], before["n"] @ each)
    assert_means(table.loc["mean"], before["n"] @ each / before["n"].sum())
    assert (table["lower"] < table["mean"]).all() and (table["mean"] < table["upper"]).all()
    unweighted = tastes.welfare(before, {"a": 1.2}, average=True)
    assert_means(unweighted, [each.sum(axis=0), each.mean(axis=0)])
    assert unweighted["lower"].isna().all() and "fit.welfare" in repr(unweighted)


@no_model
@pytest.mark.parametrize("name", ["translog", "quadratic profit"])
def test_a_scenario_gives_the_change_in_totals(name):
    data, fit = fitted(name)
    technology = fit.mode()
    value = technology.cost if name == "translog" else technology.profit
    totals = total_of(lambda rows: np.c_[quantities_of(technology, rows), value(rows)])
    switch = {"zone": "south"} if name == "translog" else {}
    after = data.assign(b=1.1 * data["b"], t=0, **switch)
    table = fit.scenario(data, {"b": 1.1} | switch, values={"t": 0}, average=True)
    assert_means(table, 100 * (totals(after) / totals(data) - 1))
    assert list(table) == ["percent_change", "sd", "lower", "upper"]


@no_model
def test_standard_errors_are_those_of_the_delta_method():
    data, fit = fitted("leontief")
    mode = fit.mode().coefficients.to_numpy()
    steps = 1e-3 * np.linalg.cholesky(fit.covariance()).T

    def scale(betas):
        return 1 / log_slope(total_of(lambda r: fit.form.bind(betas).cost(r).T), data, ["y"])

    expected = np.linalg.norm(scale(mode + steps) - scale(mode - steps)) / 2e-3
    table = fit.elasticity_table(kind="returns_to_scale", average=True)
    assert table["sd"].item() == pytest.approx(expected, rel=0.01)


def test_a_posteriors_average_is_taken_within_each_draw(free_fit):
    demands = free_fit.posterior.demands(KLEM)
    each = free_fit.posterior.elasticities(KLEM)
    draws = ((demands * each).sum("point") / demands.sum("point")).to_numpy().reshape(-1, 16)
    expected = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)]
    assert_allclose(free_fit.elasticity_table(average=True, interval=0.8).T, expected, atol=1e-10)


@no_model
@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("demand", {"kind": "allen"}, r"Choose from \['marshallian', 'hicksian', 'expenditure'\]"),
        ("leontief", {"kind": "shadow_price"}, "it has no fixed inputs"),
        ("leontief", {"by": "zone"}, "'zone' is missing from the columns that the fit kept"),
        ("leontief", {"at": panel().assign(zone=None), "by": "zone"}, "has missing values"),
        ("leontief", {"by": pd.Series([1, 2])}, "by= takes the name of a column"),
        ("leontief", {"own_effects": True}, "needs fixed effects"),
        ("translog", {"factors": {"zone": "east"}}, "has the level 'east'"),
        ("translog", {"factors": {"a": "1.1"}}, "its factor must be one"),
        ("translog", {"factors": {"a": 2}, "values": {"a": 1}}, "both multiplied and set"),
        ("translog", {"factors": None}, "Say what changes"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_cause(name, call, message):
    fit = fitted(name)[1]
    with pytest.raises((ValueError, TypeError), match=message):
        (fit.scenario if "factors" in call else fit.elasticity_table)(**call)


@no_model
def test_welfare_needs_consumers_whose_tastes_stay_the_same():
    with pytest.raises(ValueError, match="needs a demand system"):
        fitted("leontief")[1].welfare(factors={"a": 1.1})
    with pytest.raises(ValueError, match=r"cannot be compared across values of \['t', 'zone'\]"):
        fitted("demand")[1].welfare(factors={"zone": "north"}, values={"t": 0})
