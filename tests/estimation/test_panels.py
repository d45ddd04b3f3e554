"""Panels, time series, weights, share-only systems and fixed inputs."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulations import (
    LEONTIEF_TRUTH,
    PANEL_COLUMNS,
    centred_dummies,
    leontief_design,
    leontief_panel,
)
from support import GL, KLEM, PRICES, QUICK, assert_mean, assert_same_mean, differences, fit_klem

import pymc_regularity as pr

FORM = pr.GeneralizedLeontief(list("abc"))
PANEL = leontief_panel(np.random.default_rng(0), rho=0.5, effects=0.1, keep=0.85)
PANEL["size"] = np.random.default_rng(1).uniform(0.5, 2, len(PANEL))
IDS = {"entity": "firm", "time": "year"}
TYPICAL = np.exp(np.log(KLEM[PRICES]).mean())
STRUCTURES = [
    {"effects": "fixed"},
    {"errors": "ar1"},
    {"errors": "clustered"},
    {"errors": "ar1", "effects": "fixed", "weights": "size"},
    {"errors": "clustered", "effects": "fixed"},
    {"weights": "size"},
    {"effects": "two-way", "weights": "size"},
    {"errors": "ar1", "effects": "two-way"},
]


def fit_panel(data=PANEL, form=FORM, **options):
    return pr.fit(form, data, **PANEL_COLUMNS | IDS | {"region": None, "draws": 0} | options)


def dense_maximum(rho, effects=None, weights=None):
    """Iterated GLS with the whole covariance matrix, and a dummy for each firm and year.

    Gives the log likelihood, the same with the dummies' coefficients integrated out, and beta.
    """
    same = np.equal.outer(*[PANEL.firm.to_numpy()] * 2)
    rows = same * rho ** np.abs(np.subtract.outer(*[PANEL.year.to_numpy()] * 2))
    scales = PANEL[weights].to_numpy() ** -0.5 if weights else np.ones(len(PANEL))
    rows = rows * np.outer(scales, scales)
    whiten = np.linalg.inv(np.linalg.cholesky(rows))
    design = np.tensordot(whiten, leontief_design(PANEL[list("abc")]), 1)
    observed = whiten @ PANEL[PANEL_COLUMNS["quantities"]].to_numpy()
    basis, triangle = np.linalg.qr(whiten @ centred_dummies(PANEL, effects, scales**-2))
    within = np.eye(len(PANEL)) - basis @ basis.T
    design, observed = np.tensordot(within, design, 1), within @ observed
    root = np.eye(3)
    for _ in range(40):
        beta = np.linalg.lstsq((root @ design).reshape(-1, 6), (observed @ root.T).ravel())[0]
        errors = observed - design @ beta
        root = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / len(errors)))
    volume = -1.5 * np.linalg.slogdet(rows)[1]
    height = stats.multivariate_normal(cov=errors.T @ errors / len(errors)).logpdf(errors).sum()
    integrated = -(len(PANEL) - len(triangle)) / 2 * np.linalg.slogdet(errors.T @ errors)[1]
    return height + volume, integrated + volume - 3 * np.linalg.slogdet(triangle)[1], beta


@pytest.mark.parametrize("options", [s for s in STRUCTURES if s.get("errors") != "clustered"])
def test_the_maximum_is_that_of_dense_generalized_least_squares(options):
    fit, rho = fit_panel(**options), 0.0
    rest = options.get("effects"), options.get("weights")
    if "errors" in options:
        rho = optimize.minimize_scalar(lambda r: -dense_maximum(r, *rest)[1], bounds=(-0.9, 0.95)).x
        assert fit.rho() == pytest.approx(rho, abs=1e-4)
    plain, at_zero, _ = dense_maximum(0.0, *rest)
    _, integrated, beta = dense_maximum(rho, *rest)
    freedom = len(PANEL) - centred_dummies(PANEL, rest[0]).shape[1]
    height = plain + (integrated - at_zero) * len(PANEL) / freedom
    assert fit.log_likelihood(fit.mode()) == pytest.approx(height, abs=1e-4)
    assert_allclose(fit.mode().coefficients, beta, atol=1e-5)


def test_two_way_effects_are_the_coefficients_of_dummies():
    fit = fit_panel(effects="two-way", weights="size")
    observed = PANEL[PANEL_COLUMNS["quantities"]].to_numpy()
    errors = observed - fit.mode().demands(PANEL).to_numpy()
    dummies = centred_dummies(PANEL, "two-way", PANEL["size"])
    roots = np.sqrt(PANEL[["size"]].to_numpy())
    values = np.linalg.lstsq(roots * dummies, roots * errors)[0]
    firms = PANEL.firm.nunique() - 1
    of_years = dummies[:, firms:] @ values[firms:]
    assert_allclose(fit.effects().loc[PANEL.firm], dummies[:, :firms] @ values[:firms], atol=1e-9)
    assert_allclose(fit.effects(by="time").loc[PANEL.year], of_years, atol=1e-9)
    assert_allclose(fit.residuals(), errors - dummies @ values, atol=1e-9)


def test_two_way_effects_allow_firms_that_share_no_year():
    later = PANEL.assign(firm=PANEL.firm + " too", year=PANEL.year + 20)
    later[PANEL_COLUMNS["quantities"]] += 0.5
    alone, both = (fit_panel(d, effects="two-way") for d in (PANEL, pd.concat([PANEL, later])))
    slopes = ["a:b", "a:c", "b:c"]
    assert_allclose(*(fit.coefficient_table().loc[slopes, "mean"] for fit in (alone, both)), 1e-4)


def test_predictions_take_a_known_years_effect_and_warn_of_an_unknown_year():
    data = PANEL.assign(xa=PANEL.xa + 0.5 * (PANEL.year == 2003))
    fit = fit_panel(data, effects="two-way")
    rows = data[data.year == 2003]
    predicted = fit.predict(rows, random_seed=0).xs("xa", level="column")
    assert_allclose(predicted["mean"], rows.xa - fit.residuals().loc[rows.index, "a"], atol=0.01)
    with pytest.warns(pr.DataWarning, match="not one that was fitted"):
        unknown = fit.predict(rows.assign(year=2030), random_seed=0).xs("xa", level="column")
    assert (unknown["sd"] > 2 * predicted["sd"]).all()


@pytest.mark.parametrize("options", STRUCTURES)
def test_each_structure_samples_saves_tests_and_ignores_the_order_of_rows(options, tmp_path):
    fit = fit_panel(region=pr.String(PANEL), draws=400, tune=300, chains=2, **QUICK, **options)
    shuffled = fit_panel(PANEL.sample(frac=1, random_state=0), region=fit.region, **options)
    assert_allclose(shuffled.mode().coefficients, fit.mode().coefficients, atol=1e-5)
    assert_allclose(shuffled.residuals().loc[PANEL.index], fit.residuals(), atol=1e-5)
    table = fit.coefficient_table()
    if "errors" in options:
        assert (abs(table["mean"] - LEONTIEF_TRUTH) < 4 * table["sd"]).all()
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.unrestricted().coefficients.min() > 0  # so it is regular
    assert loaded.test(replications=19, random_seed=0).p_value == 1
    assert len(loaded.predict(PANEL.tail(4), random_seed=0)) == 4 * 4  # with cost


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["fixed", "two-way"])
def test_a_users_model_with_serial_errors_has_the_fits_posterior(effects):
    options = {"errors": "ar1", "effects": effects}
    run = QUICK | {"draws": 600, "tune": 500, "chains": 2}
    with pm.Model():
        beta = pm.StudentT("beta", nu=3, sigma=1000, shape=6)
        pr.DemandSystem("x", FORM, beta, PANEL, **PANEL_COLUMNS, **IDS, **options)
        plain = pm.sample(nuts_sampler="pymc", **run)["posterior"]
    ours = fit_panel(**options, **run).idata["posterior"]
    assert_same_mean(ours["rho"], plain["rho"])
    assert_same_mean(ours["beta"][..., 1], plain["beta"][..., 1])
    assert abs(ours["rho"].mean() - 0.5) < 3 * ours["rho"].std()


@pytest.mark.parametrize(
    ("errors", "height", "elasticities", "means"),
    [
        ("independent", 344.5678, [-0.3905, -0.4508, -0.5366, -0.2231], [-0.388, -0.451, -0.535]),
        ("ar1", 347.0797, [-0.3363, -0.4437, -0.6006, -0.2115], [-0.284, -0.430, -0.612]),
    ],
)
def test_klem_shares_alone_match_independent_programs(errors, height, elasticities, means):
    fit = fit_klem(None, pr.Translog(PRICES), equations="shares", time="t", errors=errors, **QUICK)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(height, abs=1e-4)
    assert_allclose(np.diag(fit.mode().elasticities(TYPICAL)[0]), elasticities, atol=1e-4)
    draws = fit.posterior.elasticities(TYPICAL)
    for k, mean in enumerate(means):
        assert_mean(draws[:, :, 0, k, k], mean, slack=0.002)
    if errors == "ar1":
        assert fit.rho() == pytest.approx(0.30316, abs=1e-4)
        assert_mean(fit.idata["posterior"]["rho"], 0.472, slack=0.003)
    with pytest.raises(ValueError, match="shares"):
        fit.mode().cost(TYPICAL)


def test_klem_with_serial_errors_matches_an_independent_program():
    fit = fit_klem(None, GL, time="t", errors="ar1", draws=500, chains=2, **QUICK)
    assert fit.rho() == pytest.approx(-0.11832, abs=1e-4)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(494.2127, abs=1e-4)
    assert_mean(fit.idata["posterior"]["rho"], 0.84, slack=0.005)


def test_the_summary_names_dependence_that_was_not_modelled():
    summary = fit_klem(None, pr.Translog(PRICES, "y", "t"), time="t", draws=0).summary()
    assert "errors='ar1'" in "".join(summary.lines[:4])
    assert "0.80" in str(summary) and "0.76" in str(summary)  # Durbin-Watson, cost and capital
    assert "clustered" in "".join(fit_panel().summary().lines[:4])
    clean = fit_panel(leontief_panel(np.random.default_rng(0)))
    assert "NOT INDEPENDENT" not in str(clean.summary())
    form, shares = (
        pr.Translog(["p_labor", "p_capital", "p_fuel"], "output"),
        ["s_labor", "s_capital", "s_fuel"],
    )
    firms = pr.fit(
        form, pr.datasets.load("electricity"), shares=shares, cost="cost", region=None, draws=0
    )
    assert "NOT INDEPENDENT" not in str(firms.summary())  # its rows happen to alternate


def test_cost_alone_is_least_squares():
    data = KLEM.assign(
        cost=(KLEM[PRICES].to_numpy() * KLEM.filter(like="x").to_numpy()).sum(axis=1)
    )
    fit = pr.fit(pr.CobbDouglas(["pK", "pL"], "y"), data, cost="cost", region=None, draws=0)
    logs = np.log(data[["cost", "pK", "pL", "y"]])
    design = np.c_[np.ones(25), logs.pK - logs.pL, logs.y]
    assert_allclose(fit.mode().coefficients, np.linalg.lstsq(design, logs.cost - logs.pL)[0])


def test_the_table_has_the_input_that_homogeneity_dropped():
    form = pr.Translog(PRICES, "y")
    table = fit_klem(None, form, draws=0).coefficient_table()["mean"]
    assert table[PRICES].sum() == pytest.approx(1)
    assert table[[f"{price}:pM" for price in PRICES]].sum() == pytest.approx(0, abs=1e-9)
    restricted = fit_klem(None, form.restrict("pE:pM = 0"), draws=0).coefficient_table()
    assert restricted.loc["pE:pM", "mean"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("kind", [pr.Translog, pr.GeneralizedLeontief, pr.NormalizedQuadratic])
def test_shadow_prices_and_returns_to_scale_with_a_fixed_input(kind):
    form, rows = kind(PRICES[1:], "y", fixed=["xK"]), KLEM.iloc[[3, 20]]
    fit = pr.fit(form, KLEM, quantities=["xL", "xE", "xM"], region=pr.String(KLEM), draws=0)
    mode = fit.mode()
    assert mode.check(fit.region)["monotone_fixed"].status == "proved"
    slopes = differences(mode.cost, rows, ["xK", "y"])[0] / mode.cost(rows).to_numpy()[:, None]
    shadow = mode.shadow_prices(rows)[:, 0] * rows.xK.to_numpy() / mode.cost(rows)
    assert_allclose(shadow, -slopes[:, 0], atol=1e-5)
    assert_allclose(mode.returns_to_scale(rows), (1 - slopes[:, 0]) / slopes[:, 1], rtol=1e-4)


def test_predictions_cover_held_out_rows():
    data = leontief_panel(np.random.default_rng(3), firms=150, rho=0.6, effects=0.1)
    past, next_year = data[data.year < 2005], data[data.year == 2005]
    fit = fit_panel(past, effects="fixed", errors="ar1", draws=400, tune=300, chains=2, **QUICK)
    band = fit.predict(next_year, random_seed=0).drop("cost", level="column")
    observed = next_year[PANEL_COLUMNS["quantities"]].to_numpy().ravel()
    assert ((band["lower"] < observed) & (observed < band["upper"])).mean() == pytest.approx(
        0.9, abs=0.055
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([PANEL, PANEL.tail(1).rename(lambda _: "again")]), {}, "repeated.*again"),
        (PANEL.assign(firm=PANEL.firm.mask(PANEL.index == 7)), {}, "firm.*7"),
        (PANEL, {"errors": "ar1", "time": None}, "needs time="),
        (PANEL, {"effects": "two-way", "time": None}, "needs time="),
        (PANEL, {"effects": "random"}, "None, 'fixed' or 'two-way'"),
        (
            PANEL.assign(t=PANEL.year - 2000.0),
            {"effects": "two-way", "form": pr.GeneralizedLeontief(list("abc"), trend="t")},
            r"\['t'\] are the same for all entities",
        ),
        (
            PANEL.assign(size=PANEL["size"].mask(PANEL.index == 7, 0)),
            {"weights": "size"},
            "size.*7",
        ),
        (
            PANEL.assign(north=PANEL.firm.str.len() * 1.0),
            {"effects": "fixed", "form": pr.GeneralizedLeontief(list("abc"), shifters=["north"])},
            "north.*absorb",
        ),
    ],
)
def test_bad_panels_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit_panel(data, **options)


@pytest.mark.parametrize("spelling", ["FIRM 0", "firm 0 ", "firm\xa00", "firm 0.", "\uff46irm 0"])
def test_two_spellings_of_one_firm_warn(spelling):
    data = PANEL.assign(firm=[spelling, *PANEL.firm[1:]])
    with pytest.warns(pr.DataWarning, match=r"has both .* and 'firm 0'"):
        fit_panel(data, effects="fixed")


@pytest.mark.parametrize("entity", ["firm", "self"])
def test_a_year_can_be_both_a_category_and_the_time(entity):
    data = PANEL[PANEL.year != 2003].rename(columns={"firm": entity})
    data = data.assign(era=data.year.astype("category"))
    options = PANEL_COLUMNS | {"entity": entity, "errors": "ar1", "region": None, "draws": 0}
    form = pr.GeneralizedLeontief([*"abc"], shifters=["era"])
    apart = pr.fit(form, data, time="year", **options)
    copy = pickle.loads(pickle.dumps(pr.fit(form, data, time="era", **options)))
    assert copy.rho() == pytest.approx(apart.rho())
