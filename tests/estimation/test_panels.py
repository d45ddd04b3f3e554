"""Panels, time series, weights, share-only systems and fixed inputs."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulations import LEONTIEF_TRUTH, PANEL_COLUMNS, leontief_design, leontief_panel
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
]


def fit_panel(data=PANEL, form=FORM, **options):
    return pr.fit(form, data, **PANEL_COLUMNS | IDS | {"region": None, "draws": 0} | options)


def dense_maximum(rho, effects=None, weights=None):
    """Iterated GLS with the whole covariance matrix, and a dummy for each firm."""
    same = np.equal.outer(*[PANEL.firm.to_numpy()] * 2)
    rows = same * rho ** np.abs(np.subtract.outer(*[PANEL.year.to_numpy()] * 2))
    scales = PANEL[weights].to_numpy() ** -0.5 if weights else np.ones(len(PANEL))
    rows = rows * np.outer(scales, scales)
    whiten = np.linalg.inv(np.linalg.cholesky(rows))
    design = np.tensordot(whiten, leontief_design(PANEL[list("abc")]), 1)
    observed = whiten @ PANEL[PANEL_COLUMNS["quantities"]].to_numpy()
    if effects:  # they sum to zero over the weighted rows
        dummies = pd.get_dummies(PANEL.firm, dtype=float).to_numpy()
        basis = np.linalg.qr(whiten @ (dummies - np.average(dummies, 0, scales**-2))[:, 1:])[0]
        within = np.eye(len(PANEL)) - basis @ basis.T
        design, observed = np.tensordot(within, design, 1), within @ observed
    root = np.eye(3)
    for _ in range(40):
        beta = np.linalg.lstsq((root @ design).reshape(-1, 6), (observed @ root.T).ravel())[0]
        errors = observed - design @ beta
        root = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / len(errors)))
    height = stats.multivariate_normal(cov=errors.T @ errors / len(errors)).logpdf(errors).sum()
    return height - 1.5 * np.linalg.slogdet(rows)[1], beta


@pytest.mark.parametrize("options", [s for s in STRUCTURES if s.get("errors") != "clustered"])
def test_the_maximum_is_that_of_dense_generalized_least_squares(options):
    fit, rho = fit_panel(**options), 0.0
    rest = options.get("effects"), options.get("weights")
    if "errors" in options:
        rho = optimize.minimize_scalar(lambda r: -dense_maximum(r, *rest)[0], bounds=(-0.9, 0.95)).x
        assert fit.rho() == pytest.approx(rho, abs=1e-4)
    height, beta = dense_maximum(rho, *rest)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(height, abs=1e-4)
    assert_allclose(fit.mode().coefficients, beta, atol=1e-5)


def test_clustered_errors_are_the_sandwich():
    fit = fit_panel(errors="clustered")
    design, errors = leontief_design(PANEL[list("abc")]), fit.residuals().to_numpy()
    precision = np.linalg.inv(errors.T @ errors / len(errors))
    bread = np.linalg.inv(np.einsum("rak,ab,rbl->kl", design, precision, design))
    scores = pd.DataFrame(np.einsum("rak,ab,rb->rk", design, precision, errors))
    sums = scores.groupby(PANEL.firm.to_numpy()).sum().to_numpy()
    with pytest.raises(ValueError, match="does not apply"):
        fit.loo()
    expected = np.sqrt(np.diag(bread @ sums.T @ sums @ bread) * 30 / 29)
    assert_allclose(fit.coefficient_table()["sd"], expected, rtol=0.02)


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
def test_a_users_model_with_serial_errors_has_the_fits_posterior():
    options = {"errors": "ar1", "effects": "fixed"}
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
        (PANEL.head(20), {"errors": "clustered"}, "Too few entities"),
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
