"""Frontiers with clusters and sampling weights, against SciPy's maximum and its jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulations import frontier_panel
from support import QUICK

import pymc_regularity as pr

FORM = pr.CobbDouglasProduction(["x"], "y")
FARMS = frontier_panel(np.random.default_rng(0), farms=150, years=4)
FARMS["x"] *= np.exp(FARMS["age"] / 2)  # so that a farm's rows are alike in it too
FARMS["y"] *= np.exp(0.3 * FARMS["age"])
FARMS = FARMS.assign(count=1 + FARMS["farm"] % 3, village=FARMS["farm"] // 2)


def half_normal(errors, sigma_u, sigma_v):
    return stats.skewnorm.logpdf(errors, -sigma_u / sigma_v, scale=np.hypot(sigma_u, sigma_v))


def two_piece(errors, below, above):
    scales = np.where(errors > 0, above, below)
    return np.log(2 / (below + above)) + stats.norm.logpdf(errors / scales)


def by_row(law, x):
    return law(np.log(FARMS["y"] / FARMS["x"] ** x[1]).to_numpy() - x[0], *np.exp(x[2:]))


@pytest.mark.parametrize(
    ("errors", "law"), [("half-normal", half_normal), ("two-piece", two_piece)]
)
def test_the_estimate_is_the_weighted_maximum_and_its_errors_the_sandwich(errors, law):
    weights = FARMS["count"].to_numpy() / FARMS["count"].mean()
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 5_000}
    best = optimize.minimize(
        lambda x: -weights @ by_row(law, x),
        [1, 0.6, -1.2, -2.3],
        method="Nelder-Mead",
        options=options,
    )
    steps = 1e-5 * np.eye(4)

    def scores(x):
        slopes = [weights * (by_row(law, x + s) - by_row(law, x - s)) / 2e-5 for s in steps]
        return pd.DataFrame(np.transpose(slopes)).groupby(FARMS["farm"]).sum().to_numpy()

    hessian = [(scores(best.x + s) - scores(best.x - s)).sum(axis=0) / 2e-5 for s in steps]
    expected = np.linalg.norm(np.linalg.solve(hessian, scores(best.x).T), axis=1)[:2]
    arguments = {"errors": errors, "cluster": "farm", "sampling_weights": "count"}
    fit = pr.fit_frontier(FORM, FARMS, draws=0, **arguments)
    table = fit.coefficient_table()
    assert_allclose(table["mean"], best.x[:2], atol=1e-5)
    assert fit.maximum_likelihood().log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert (table["sd"] / expected).between(1.0, 1.08).all()  # the jackknife is a little wider
    plain = pr.fit_frontier(FORM, FARMS, errors=errors, draws=0).coefficient_table()
    assert table.loc["x", "sd"] > 1.4 * plain.loc["x", "sd"]
    assert_allclose(fit.maximum_likelihood().estimates["se"][:2], table["sd"])

    sampled = pr.fit_frontier(FORM, FARMS, draws=600, tune=300, chains=2, **QUICK, **arguments)
    posterior = sampled.coefficient_table()
    assert (abs(posterior["mean"] - table["mean"]) < 0.4 * table["sd"]).all()
    assert_allclose(posterior["sd"], table["sd"], rtol=0.2)
    assert "clustered by 150 values of 'farm', sampling weights 'count'" in str(sampled.summary())
    with pytest.raises(ValueError, match="does not apply"):
        sampled.loo()


@pytest.mark.parametrize(
    "options",
    [
        {"errors": "exponential", "noise_scale": "age"},
        {"errors": "truncated-normal", "inefficiency_mean": "age"},
        {"errors": "half-normal", "inefficiency": "decay", "inefficiency_scale": "age"},
    ],
)
def test_whole_weights_give_the_estimate_of_repeated_farms(options):
    copies = [
        FARMS[FARMS["count"] > j].assign(farm=lambda d, j=j: d.farm + 1000 * j) for j in range(3)
    ]
    options |= {"entity": "farm", "time": "year", "draws": 0}
    repeated = pr.fit_frontier(FORM, pd.concat(copies, ignore_index=True), **options)
    weighted = pr.fit_frontier(FORM, FARMS, sampling_weights="count", **options)
    estimates = (fit.maximum_likelihood().estimates["estimate"] for fit in (weighted, repeated))
    assert_allclose(*estimates, atol=1e-4)
    assert_allclose(weighted.ols()["OLS"][:2], repeated.ols()["OLS"][:2])


def test_with_the_wrong_skew_the_slopes_posterior_is_that_of_clustered_least_squares():
    with pytest.warns(pr.DataWarning, match="wrong skew"):
        fit = pr.fit_frontier(
            "log(y) ~ log(x)",
            FARMS,
            "cost",
            errors="half-normal",
            cluster="village",
            **QUICK | {"draws": 600, "tune": 300, "chains": 2},
        )
    design = np.column_stack([np.ones(len(FARMS)), np.log(FARMS["x"])])
    log_y, villages = np.log(FARMS["y"]).to_numpy(), FARMS["village"].to_numpy()
    slopes = [np.linalg.lstsq(design[villages != v], log_y[villages != v])[0][1] for v in range(75)]
    expected = np.std(slopes) * np.sqrt(74)
    assert fit.ols().loc["log(x)", "OLS se"] == pytest.approx(expected, rel=0.03)
    assert fit.coefficient_table().loc["log(x)", "sd"] == pytest.approx(expected, rel=0.15)


def test_a_test_of_one_inequality_is_half_chi_square_in_the_sandwichs_metric():
    data = FARMS.assign(z=np.random.default_rng(0).lognormal(size=150)[FARMS["farm"]])
    form = pr.CobbDouglasProduction(["x", "z"], "y")
    options = {"errors": "half-normal", "cluster": "farm", "draws": 0}
    slope, error = (
        pr.fit_frontier(form, data, **options).coefficient_table().loc["z", ["mean", "sd"]]
    )
    data["y"] *= data["z"] ** (-slope - 1.3 * error)  # so that its t ratio is -1.3
    fit = pr.fit_frontier(form, data, **options)
    test = fit.test(conditions="monotone_inputs", replications=399, random_seed=0)
    assert_allclose(test.statistics["statistic"], 1.3**2, rtol=0.01)
    assert test.p_value == pytest.approx(stats.norm.sf(1.3), abs=3 * np.sqrt(0.1 * 0.9 / 399))
    with pytest.raises(ValueError, match="a likelihood ratio is no test"):
        fit.maximum_likelihood().test()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "year"}, "Too few clusters"),
        ({"cluster": "row", "inefficiency": "constant"}, "cluster='row' may not change"),
        ({"sampling_weights": "x", "inefficiency": "constant"}, "weights='x' may not change"),
        ({"errors": "robust"}, "give cluster="),
    ],
)
def test_clusters_that_cannot_serve_are_refused(options, message):
    options = {"errors": "half-normal", "entity": "farm", "draws": 0} | options
    with pytest.raises(ValueError, match=message):
        pr.fit_frontier(FORM, FARMS.assign(row=range(len(FARMS))), **options)
