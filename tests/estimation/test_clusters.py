"""Clustered and robust errors, and sampling weights, against fits that leave out each cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulations import PANEL_COLUMNS, centred_dummies, leontief_design, leontief_panel
from support import QUICK

import pymc_regularity as pr

FORM = pr.GeneralizedLeontief(list("abc"))
PANEL = leontief_panel(np.random.default_rng(0), firms=120, rho=0.5, effects=0.03, keep=0.85)
PANEL["state"] = pd.factorize(PANEL.firm)[0] // 2
PANEL["expansion"] = np.random.default_rng(1).lognormal(6, 0.5, 120)[pd.factorize(PANEL.firm)[0]]


def fit_panel(data=PANEL, form=FORM, **options):
    return pr.fit(form, data, **PANEL_COLUMNS | {"region": None, "draws": 0} | options)


def least_squares(data, root, effects=None, weights=None):
    """With the errors' covariance fixed, as ``inv(root.T @ root)``."""
    weights = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    columns = np.dstack([leontief_design(data[list("abc")]), data[PANEL_COLUMNS["quantities"]]])
    flat = columns.reshape(len(data), -1) * np.sqrt(weights)[:, None]
    basis = np.linalg.qr(centred_dummies(data, effects, weights) * np.sqrt(weights)[:, None])[0]
    stacked = (root @ (flat - basis @ (basis.T @ flat)).reshape(columns.shape)).reshape(-1, 7)
    return np.linalg.lstsq(stacked[:, :6], stacked[:, 6])[0]


@pytest.mark.parametrize(
    ("by", "options"),
    [
        ("firm", {"entity": "firm", "errors": "clustered"}),
        ("state", {"cluster": "state"}),
        ("state", {"entity": "firm", "effects": "fixed", "cluster": "state"}),
        ("state", {"entity": "firm", "time": "year", "effects": "two-way", "cluster": "state"}),
        ("state", {"cluster": "state", "sampling_weights": "expansion"}),
        (None, {"sampling_weights": "expansion"}),
        (None, {"errors": "robust"}),
    ],
)
def test_estimates_and_errors_are_those_of_weighted_least_squares_and_the_jackknife(by, options):
    fit = fit_panel(**options)
    root = np.linalg.inv(np.linalg.cholesky(fit.error_covariance()))
    rest = root, options.get("effects"), options.get("sampling_weights")
    estimate = least_squares(PANEL, *rest)
    groups = PANEL.index if by is None else PANEL[by]
    moves = [least_squares(PANEL[groups != g], *rest) - estimate for g in groups.unique()]
    table = fit.coefficient_table()
    assert_allclose(table["mean"], estimate, atol=1e-6)
    assert_allclose(table["sd"], np.linalg.norm(moves, axis=0), rtol=0.02)
    with pytest.raises(ValueError, match="does not apply"):
        fit.loo()


def test_whole_sampling_weights_give_the_estimate_of_repeated_rows():
    counts = 1 + np.arange(len(PANEL)) % 3
    with pytest.warns(pr.DataWarning, match="repeat"):
        repeated = fit_panel(PANEL.iloc[np.repeat(np.arange(len(PANEL)), counts)], cluster="firm")
    weighted = fit_panel(PANEL.assign(n=counts), cluster="firm", sampling_weights="n")
    assert_allclose(weighted.coefficient_table(), repeated.coefficient_table(), rtol=0.005)
    assert_allclose(weighted.error_covariance(), repeated.error_covariance(), rtol=1e-5)


def test_the_spread_of_a_prediction_does_not_fall_with_a_sampling_weight():
    fit = fit_panel(sampling_weights="expansion")
    rows = pd.concat([PANEL.head(1)] * 2, ignore_index=True).assign(expansion=[1.0, 1e5])
    spreads = fit.predict(rows, random_seed=0).xs("xa", level="column")["sd"]
    assert_allclose(spreads, np.sqrt(fit.error_covariance().iloc[0, 0]), rtol=0.07)


def test_robust_errors_allow_for_what_fixed_effects_take_from_the_residuals():
    data = leontief_panel(np.random.default_rng(0), firms=600, effects=0.1).query("year < 2002")
    plain, robust = (
        fit_panel(data, entity="firm", effects="fixed", errors=errors).coefficient_table()["sd"]
        for errors in ("independent", "robust")
    )
    assert_allclose(robust, plain, rtol=0.12)


def test_with_fixed_effects_a_level_is_as_uncertain_as_the_mean_of_the_firms():
    rng = np.random.default_rng(0)
    firm = np.repeat(np.arange(200), 5)
    share = 0.4 + 0.02 * rng.normal(size=200)[firm] + 0.005 * rng.normal(size=1000)
    data = pd.DataFrame({"a": rng.lognormal(0, 0.2, 1000), "b": 1.0, "sa": share, "sb": 1 - share})
    options = {"shares": ["sa", "sb"], "region": None, "draws": 0, "entity": "firm"}
    form = pr.Translog(["a", "b"])
    fit = pr.fit(form, data.assign(firm=firm), effects="fixed", errors="clustered", **options)
    expected = data["sa"].groupby(firm).mean().sem()
    assert fit.coefficient_table().loc["a", "sd"] == pytest.approx(expected, rel=0.01)


def test_the_posterior_is_the_sandwich_cut_to_the_regular_set(tmp_path):
    options = {"cluster": "state", "sampling_weights": "expansion"}
    fit = fit_panel(region=pr.String(PANEL), draws=500, tune=200, chains=2, **QUICK, **options)
    assert_allclose(fit.coefficient_table(), fit_panel(**options).coefficient_table(), rtol=0.12)
    fit.save(tmp_path / "fit.nc")
    text = str(pr.load(tmp_path / "fit.nc").summary())
    assert "clustered by 60 values of 'state', sampling weights 'expansion'" in text


def test_robust_errors_do_not_hide_that_a_firms_rows_are_related():
    data = leontief_panel(np.random.default_rng(0), effects=0.1)
    assert "NOT INDEPENDENT" in str(fit_panel(data, entity="firm", errors="robust").summary())
    assert "NOT INDEPENDENT" not in str(fit_panel(data, entity="firm", cluster="firm").summary())


def test_few_clusters_and_a_coefficient_that_rests_on_one_are_named():
    with pytest.warns(pr.DataWarning, match="only 6 values of 'state'"):
        fit = fit_panel(PANEL.assign(state=PANEL.state % 6), cluster="state")
    assert "only 6 values" in str(fit.summary())
    form = pr.GeneralizedLeontief(list("abc"), shifters=["capital"])
    with pytest.warns(pr.DataWarning, match="all but decides .*capital"):
        fit_panel(PANEL.assign(capital=1.0 * (PANEL.state == 0)), form, cluster="state")


def test_three_clusters_serve_for_one_coefficient_with_about_students_interval():
    shares = np.random.default_rng(0).uniform(0.3, 0.5, 30)
    data = pd.DataFrame({"a": 1.0, "b": 1.0, "sa": shares, "sb": 1 - shares, "g": [0, 1, 2] * 10})
    options = {"shares": ["sa", "sb"], "cluster": "g", "region": None, "draws": 0}
    with pytest.warns(pr.DataWarning, match="only 3 values"):
        row = pr.fit(pr.CobbDouglas(["a", "b"]), data, **options).coefficient_table().loc["a"]
    reach = 2.92 * data.groupby("g")["sa"].mean().sem()
    assert row["upper"] - row["mean"] == pytest.approx(reach, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "few"}, "Too few clusters: there are 4 values of 'few'"),
        ({"cluster": "gappy"}, "gappy.*missing values in row"),
        ({"cluster": "State"}, "Did you mean 'state'"),
        ({"errors": "clustered"}, "needs cluster= or entity="),
        ({"cluster": "state", "errors": "ar1", "time": "year"}, "no assumed law"),
        ({"sampling_weights": "expansion", "errors": "ar1", "time": "year"}, "no assumed law"),
        ({"sampling_weights": "few"}, "few.*must be positive"),
        ({"sampling_weights": "expansion", "weights": "expansion"}, "square it"),
    ],
)
def test_bad_clusters_and_weights_are_refused(options, message):
    data = PANEL.assign(few=PANEL.state % 4, gappy=PANEL.state.mask(PANEL.index == PANEL.index[0]))
    with pytest.raises(ValueError, match=message):
        fit_panel(data, **options)
