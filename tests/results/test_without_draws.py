"""A system fitted with draws=0: its intervals and predictions, against exact answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulations import PANEL_COLUMNS, leontief_panel, two_inputs
from support import QUICK

import pymc_regularity as pr
from pymc_regularity.estimation.estimate_law import EstimateLaw

LEONTIEF = pr.GeneralizedLeontief(list("abc"))
FREE = {"region": None, "draws": 0}


def twelve_firms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.3, (12, 3)), columns=["a", "b", "y"])
    data["cost"] = np.sqrt(data.a * data.b) * data.y * rng.lognormal(0, 0.1, 12)
    design = np.column_stack([np.ones(12), np.log(data.a / data.b), np.log(data.y)])
    estimate, [squares], *_ = np.linalg.lstsq(design, np.log(data.cost / data.b))
    fit = pr.fit(pr.CobbDouglas(["a", "b"], "y"), data, cost="cost", **FREE)
    return data, fit, design, estimate, squares / 9


def test_a_small_regressions_intervals_are_students():
    _, fit, design, estimate, variance = twelve_firms()
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    table = fit.coefficient_table().loc[fit.coefficient_names]
    assert_allclose(table[["lower", "upper"]].T, stats.t.interval(0.9, 9, estimate, errors))


def test_a_small_regressions_predictions_are_students():
    data, fit, design, estimate, variance = twelve_firms()
    spreads = np.sqrt(variance * (1 + np.diag(design @ np.linalg.pinv(design))))
    bounds = np.log(fit.predict(data, random_seed=0)[["lower", "upper"]].to_numpy().T)
    reach = (bounds - design @ estimate - np.log(data.b.to_numpy())) / spreads
    assert_allclose(reach.mean(axis=1), stats.t.ppf([0.05, 0.95], 9), atol=0.1)


def test_a_mixtures_spread_and_quantiles_are_those_of_its_draws():
    scales = np.array([np.eye(2), [[3, 0], [1, 2]]])
    law = EstimateLaw(np.array([0.7, 0.3]), np.array([[0.0, 1], [2, -1]]), scales, {})
    slopes, origin = np.array([[1.0, 0.5, 0], [-1, 2, 0]]), np.array([0.5, 0.5])
    values = (law.draw(400_000, np.random.default_rng(0))[0] - origin) @ slopes
    spreads, bounds = law.of_linear(slopes, origin, [0.05, 0.95])
    assert_allclose(spreads, values.std(axis=0), rtol=0.01)
    assert_allclose(spreads**2, np.diag(slopes.T @ law.covariance() @ slopes))
    assert_allclose(bounds, np.quantile(values, [0.05, 0.95], axis=0), atol=0.05)


def test_in_a_short_panel_rho_is_unbiased_and_the_intervals_are_the_posteriors():
    data = leontief_panel(np.random.default_rng(0), firms=150, rho=0.85, effects=0.1)
    options = PANEL_COLUMNS | {"entity": "firm", "time": "year", "effects": "fixed"}
    options |= {"errors": "ar1", "region": None}
    fit = pr.fit(LEONTIEF, data, draws=0, **options)
    sampled = pr.fit(LEONTIEF, data, draws=2000, tune=400, chains=2, **QUICK, **options)
    assert fit.rho() == pytest.approx(0.85, abs=3 * float(sampled.idata["posterior"]["rho"].std()))
    ours, posterior = fit.coefficient_table(), sampled.coefficient_table()
    assert_allclose(ours["sd"], posterior["sd"], rtol=0.1)
    for end in ("lower", "upper"):
        assert (abs(ours[end] - posterior[end]) < 0.2 * posterior["sd"]).all()


def test_errors_near_a_unit_root_are_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.3, (50, 3)), columns=[*"abc"]).assign(t=range(50))
    walks = 0.02 * rng.normal(size=(50, 3)).cumsum(axis=0)
    data[PANEL_COLUMNS["quantities"]] = LEONTIEF.bind(np.ones(6)).demands(data).to_numpy() + walks
    with pytest.warns(pr.DataWarning, match="unit root"):
        fit = pr.fit(LEONTIEF, data, time="t", errors="ar1", **PANEL_COLUMNS, **FREE)
    assert "unit root" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:alpha0")
def test_an_elasticitys_error_is_the_delta_methods_on_a_curved_ridge():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.35, (600, 3)), columns=[*"abc"])
    data[["sa", "sb", "sc"]] = rng.dirichlet([6, 4, 4], 600)
    data["x"] = 1e5 * rng.lognormal(0, 0.5, 600)
    form = pr.AlmostIdeal([*"abc"], "x", quadratic=True)
    with pytest.warns(pr.RegularityWarning):
        fit = pr.fit(form, data, shares=["sa", "sb", "sc"], **FREE)
    at, mode = data.head(1), fit.mode().coefficients.to_numpy()
    steps = 1e-7 * np.eye(len(mode))
    above, below = (form.bind(mode + s).elasticities(at).to_numpy() for s in (steps, -steps))
    slopes = (above - below).reshape(len(mode), -1) / 2e-7
    expected = np.sqrt(np.diag(slopes.T @ fit.covariance().to_numpy() @ slopes))
    assert_allclose(fit.elasticity_table(at)["sd"], expected, rtol=1e-3)
    spreads = fit.predict(at, random_seed=0)["sd"]
    assert_allclose(spreads, data[["sa", "sb", "sc"]].std(), rtol=0.07)


def test_where_a_condition_binds_a_prediction_has_no_interval_and_says_why():
    data = two_inputs(np.random.default_rng(0), cross=-0.5)
    form = pr.GeneralizedLeontief(["p1", "p2"])
    fit = pr.fit(form, data, quantities=["x1", "x2"], region=pr.Points(data), draws=0)
    table = fit.predict(data.head(3), random_seed=0).drop("cost", level="column")
    assert_allclose(table["mean"], fit.mode().demands(data.head(3)).to_numpy().ravel(), rtol=0.03)
    assert table[["sd", "lower", "upper"]].isna().all(axis=None)
    assert "a condition binds" in repr(table) and "a condition binds" in repr(
        fit.elasticity_table()
    )


def test_no_predicted_quantity_has_a_negative_bound():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.3, (200, 2)), columns=["p1", "p2"])
    data = data.assign(x1=rng.gamma(0.7, size=200), x2=rng.gamma(50, size=200))
    fit = pr.fit(pr.GeneralizedLeontief(["p1", "p2"]), data, quantities=["x1", "x2"], **FREE)
    table = fit.predict(data, random_seed=0)
    assert (table.xs("x1", level="column")["lower"] == 0).all()
    assert (table.xs("x2", level="column")["lower"] > 30).all()
