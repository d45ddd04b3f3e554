"""An entity's own tables, against differences of its fitted quantities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUICK
from table_support import (
    FORMS,
    GOODS,
    QUANTITIES,
    SHARES,
    YEARS,
    assert_means,
    fitted,
    log_slope,
    panel,
    price_slopes,
    quantities_of,
    trend_slope,
)

import pymc_regularity as pr


def own_quantities(name, fit, start):
    """The quantities of the rows' own entities, as a function of rows that move from ``start``."""
    technology = fit.mode()
    effects = fit.effects().loc[start["firm"]].to_numpy()
    signs = np.array([1, -1, -1] if "profit" in name else [1, 1, 1])
    on_shares = np.c_[effects[:, -2:], -effects[:, -2:].sum(axis=1)]

    def quantities(rows):
        average, prices = quantities_of(technology, rows), rows[GOODS].to_numpy()
        if not fit.form.in_logs:
            return average + effects * (rows[["y"]].to_numpy() if name == "leontief" else 1)
        total = (signs * prices * average).sum(axis=1, keepdims=True)
        shares = signs * prices * average / total + on_shares
        if name != "demand":
            moved = on_shares * np.log(prices / start[GOODS].to_numpy())
            total = total * np.exp(effects[:, :1] + moved.sum(axis=1, keepdims=True))
        return signs * shares * total / prices

    return quantities


@pytest.mark.no_model
@pytest.mark.parametrize("name", FORMS)
def test_own_elasticities_and_scenarios_are_of_the_entities_own_quantities(name):
    data, fit = fitted(name, "fixed")
    rows = data.iloc[[70, 3, 20, 4]]
    own = own_quantities(name, fit, rows)

    def demand(moved):
        return own(moved).sum(axis=0)

    expected = price_slopes(demand, rows)
    assert_means(fit.elasticity_table(rows, average=True, own_effects=True), expected)
    assert not np.allclose(fit.elasticity_table(rows, average=True)["mean"], expected.ravel(), 1e-3)
    moved = "spent" if name == "demand" else "k" if "profit" in name else "y"
    after = rows.assign(**{"b": 1.2 * rows["b"], moved: 1.1 * rows[moved]})
    table = fit.scenario(rows, {"b": 1.2, moved: 1.1}, own_effects=True)
    assert_means(table.query("quantity in @GOODS"), 100 * (own(after) / own(rows) - 1))


@pytest.mark.no_model
def test_own_scale_and_technical_change_in_levels_count_the_effects_on_demands():
    data, fit = fitted("leontief", "fixed")
    rows = data.query("firm == 5")
    own = own_quantities("leontief", fit, rows)

    def cost(moved):
        return np.sum(own(moved) * moved[GOODS].to_numpy())

    expected = {
        "returns_to_scale": 1 / log_slope(cost, rows, ["y"]),
        "technical_change": -trend_slope(cost, rows),
    }
    for kind, value in expected.items():
        assert_means(fit.elasticity_table(kind=kind, by="firm", own_effects=True).loc[5], value)


@pytest.mark.parametrize("draws", [0, 2000])
def test_the_interval_holds_the_error_of_the_effect_itself(draws):
    """A Cobb-Douglas firm's own elasticity is its mean share less 1, whose error is known."""
    data = panel()
    options = {"entity": "firm", "effects": "fixed", "region": None}
    options |= QUICK | {"chains": 1} if draws else {}
    fit = pr.fit(pr.CobbDouglas(GOODS), data, shares=SHARES, draws=draws, **options)
    table = fit.elasticity_table(by="firm", own_effects=True).xs(("a", "a"), level=[1, 2])
    by_firm = data.groupby("firm")["sa"]
    error = np.sqrt(by_firm.var().mean() / YEARS)
    assert_allclose(table["mean"], by_firm.mean() - 1, atol=0.1 * error)
    # The posterior of the variance is a few per cent wider than its estimate.
    assert_allclose(table["sd"], error, rtol=0.1)
    assert_allclose(table["upper"] - table["lower"], 2 * 1.645 * error, rtol=0.12)


@pytest.mark.no_model
@pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
def test_own_effects_have_no_interval_where_the_coefficients_have_none():
    data = panel()
    prices = data[GOODS].to_numpy()
    data[QUANTITIES] *= (prices / prices.mean(axis=1, keepdims=True)) ** 0.6  # they slope up
    options = {"entity": "firm", "effects": "fixed", "region": pr.Points(data), "draws": 0}
    fit = pr.fit(pr.GeneralizedLeontief(GOODS, "y"), data, quantities=QUANTITIES, **options)
    table = fit.elasticity_table(by="firm", own_effects=True)
    assert table["mean"].notna().all() and table.drop(columns="mean").isna().all(axis=None)
    assert "a condition binds" in table.attrs["uncertainty"]


@pytest.mark.no_model
def test_an_entity_that_is_unknown_or_not_given_is_refused():
    data, fit = fitted("leontief", "fixed")
    with pytest.raises(pr.DataError, match=r"no effects for 'firm' \[99\], in row 1\."):
        fit.elasticity_table(data.head(2).assign(firm=[0, 99]), own_effects=True)
    with pytest.raises(pr.DataError, match="needs each row's entity"):
        fit.elasticity_table(data.drop(columns="firm"), own_effects=True)
