"""What every fit offers, on the models that gained it last: frontiers, and fits with no draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulations import frontier_panel, leontief_design, two_inputs
from support import QUICK

import pymc_regularity as pr

FARMS = frontier_panel(np.random.default_rng(0), farms=50, years=3)
DESIGN = np.column_stack([np.ones(len(FARMS)), np.log(FARMS["x"])])
LOG_Y = np.log(FARMS["y"].to_numpy())
FORM = pr.CobbDouglasProduction(["x"], "y")


def half_normal(errors, law):
    """A skew normal, where ``law`` is log sigma_u and log sigma_v."""
    sigma_u, sigma_v = np.exp(law)
    return stats.skewnorm.logpdf(errors, -sigma_u / sigma_v, scale=np.hypot(sigma_u, sigma_v))


def two_piece(errors, law):
    """``law`` is the logs of the two scales."""
    below, above = np.exp(law)
    return np.log(2 / (below + above)) + stats.norm.logpdf(
        errors / np.where(errors > 0, above, below)
    )


LAWS = {"half-normal": half_normal, "two-piece": two_piece}


def highest(height, start):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 5_000}
    return optimize.minimize(lambda x: -height(x), start, method="Nelder-Mead", options=options)


@pytest.mark.parametrize("errors", LAWS)
def test_a_frontiers_tables_with_no_draws_are_those_of_maximum_likelihood(errors):
    def height(x):
        return LAWS[errors](LOG_Y - DESIGN @ x[:2], x[2:]).sum()

    best = highest(height, [1, 0.6, -1.2, -2.3])
    steps = 1e-5 * np.eye(4)  # the two-piece curvature jumps where a residual changes sign
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * height(best.x + s * a + t * b) for s, t in corners) / 4e-10 for b in steps]
        for a in steps
    ]
    covariance = np.linalg.inv(-np.array(hessian))[:2, :2]
    fit = pr.fit_frontier(FORM, FARMS, errors=errors, draws=0)
    assert_allclose(fit.covariance(), covariance, rtol=2e-3)
    table = fit.coefficient_table()
    assert_allclose(table["mean"], best.x[:2], atol=1e-5)
    assert_allclose(table["sd"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert_allclose(fit.residuals()["log(y)"], LOG_Y - DESIGN @ best.x[:2], atol=1e-5)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(-best.fun, abs=1e-6)
    elsewhere = np.array([0.9, 0.5])
    profile = highest(lambda law: height([*elsewhere, *law]), best.x[2:])
    assert fit.log_likelihood(FORM.bind(elsewhere)) == pytest.approx(-profile.fun, abs=1e-6)


@pytest.mark.parametrize("errors", LAWS)
def test_a_frontiers_posterior_gives_its_tables_and_loo(errors):
    fit = pr.fit_frontier(FORM, FARMS, errors=errors, draws=200, tune=200, chains=2, **QUICK)
    draws = {k: v.to_numpy().reshape(400, -1) for k, v in fit.idata["posterior"].items()}
    if errors == "two-piece":
        laws = np.log(draws["omega"] * np.hstack([draws["gamma"], 1 - draws["gamma"]]))
    else:
        laws = np.log(np.hstack([draws["sigma_u"], draws["sigma_v"]]))
    pairs = zip(draws["beta"], laws, strict=True)
    densities = np.array([LAWS[errors](LOG_Y - DESIGN @ beta, law) for beta, law in pairs])
    assert_allclose(fit.covariance(), np.cov(draws["beta"].T, ddof=0))
    assert_allclose(fit.best_draw().coefficients, draws["beta"][densities.sum(axis=1).argmax()])
    plain_importance_sampling = -np.log(np.exp(-densities).mean(axis=0)).sum()
    loo = fit.loo()
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(plain_importance_sampling, abs=0.5)


@pytest.mark.long_run
@pytest.mark.slow
@pytest.mark.parametrize("errors", LAWS)
def test_a_frontiers_test_of_one_inequality_is_half_chi_square(errors):
    """Output does not depend on ``z``, whose estimate is made negative, so monotonicity binds.

    That law holds only in a large sample: with 150 rows its two-piece tail is an eighth too thin.
    """
    data = frontier_panel(np.random.default_rng(0), farms=200, years=3)
    log_y = np.log(data["y"].to_numpy())
    held_design = np.column_stack([np.ones(len(data)), np.log(data["x"])])

    def maximum(design, start):
        return highest(lambda x: LAWS[errors](log_y - design @ x[:-2], x[-2:]).sum(), start)

    held = maximum(held_design, [1, 0.6, -1, -2])
    residuals = log_y - held_design @ held.x[:2]
    scores = LAWS[errors](residuals - 1e-6, held.x[2:]) - LAWS[errors](residuals + 1e-6, held.x[2:])
    unit = scores / np.linalg.norm(scores)
    log_z = np.random.default_rng(1).normal(size=len(data))
    log_z -= unit * (log_z @ unit + 1)  # so its score statistic is about -1
    data["z"] = np.exp(log_z)
    form = pr.CobbDouglasProduction(["x", "z"], "y")
    fit = pr.fit_frontier(form, data, errors=errors, draws=400, tune=300, chains=2, **QUICK)
    test = fit.test(conditions="monotone_inputs", replications=299, random_seed=0)

    free = maximum(np.column_stack([held_design, log_z]), [1, 0.6, -0.01, -1, -2])
    ratio = 2 * (held.fun - free.fun)
    assert free.x[2] < 0 and 0.5 < ratio < 4
    assert test.statistics["statistic"]["likelihood ratio"] == pytest.approx(ratio, abs=1e-4)
    assert test.statistics["statistic"]["Wald"] == pytest.approx(ratio, rel=0.1)
    expected = stats.chi2.sf(ratio, 1) / 2
    assert abs(test.p_value - expected) < 3 * np.sqrt(expected * (1 - expected) / 299)
    # The fit's own sampler is another chain on the same unrestricted posterior.
    sampled = float((fit.posterior.coefficients.sel(coefficient="z") >= 0).mean())
    assert test.probability == pytest.approx(sampled, abs=4 * np.sqrt(sampled / 600))
    assert ("do not reject" in str(test)) == (test.p_value > 0.05)
    assert f"with {errors} errors" in str(test)


def test_with_no_draws_there_are_intervals_unless_a_condition_binds():
    form = pr.GeneralizedLeontief(["p1", "p2"])

    def fit_to(cross):
        data = two_inputs(np.random.default_rng(0), cross=cross)
        return data, pr.fit(form, data, quantities=["x1", "x2"], region=pr.Points(data), draws=0)

    data, fit = fit_to(0.5)
    design = leontief_design(data[["p1", "p2"]])
    errors = data[["x1", "x2"]].to_numpy() - design @ fit.mode().coefficients.to_numpy()
    precision = np.linalg.inv(errors.T @ errors / len(errors))
    expected = np.linalg.inv(np.einsum("rai,ab,rbj->ij", design, precision, design))
    assert_allclose(fit.covariance(), expected, rtol=1e-6)
    assert_allclose(fit.coefficient_table()["sd"], np.sqrt(np.diag(expected)), rtol=1e-6)

    _, fit = fit_to(-0.5)
    table = fit.elasticity_table()
    assert table[["sd", "lower", "upper"]].isna().all(axis=None)
    assert "a condition binds" in table.attrs["uncertainty"]
    with pytest.raises(ValueError, match="a condition binds"):
        fit.covariance()


def test_the_released_constructors_still_work():
    data = two_inputs(np.random.default_rng(0))
    form = pr.GeneralizedLeontief(["p1", "p2"])
    system = pr.Fit(form, data, pr.Points(data), None, ["x1", "x2"], None, cost=None)
    expected = pr.fit(form, data, quantities=["x1", "x2"], region=pr.Points(data), draws=0)
    pd.testing.assert_frame_equal(system.residuals(), expected.residuals())
    frontier = pr.FrontierFit(FORM, FARMS, None, None, None, None, None, "exponential", {})
    expected = pr.fit_frontier(FORM, FARMS, errors="exponential", draws=0)
    pd.testing.assert_frame_equal(frontier.coefficient_table(), expected.coefficient_table())


def test_a_pickle_keeps_a_users_own_attributes():
    fit = pr.fit_frontier("log(y) ~ log(x)", FARMS, "production", draws=0)
    fit.label = "pooled"
    copy = pickle.loads(pickle.dumps(fit))
    assert (copy.label, copy.formula, copy.kind) == ("pooled", "log(y) ~ log(x)", "production")


def test_a_restricted_distance_function_keeps_its_conditions():
    form = pr.TranslogInputDistance(["a", "b"], ["y"])
    restricted = form.restrict({form.coefficient_names[-1]: 0})
    row = pr.Points(pd.DataFrame({"a": [1.0], "b": [1.0], "y": [1.0]}))
    for slope, holds in ((-1.0, True), (1.0, False)):
        beta = dict.fromkeys(restricted.coefficient_names, 0.0) | {"a": 0.5, "y": slope}
        assert restricted.bind(beta).check(row).regular == holds


def test_a_frontiers_summary_says_what_its_loo_is_of():
    fit = pr.fit_frontier(FORM, FARMS, region=None, **QUICK | {"draws": 20, "tune": 20})
    assert "LOO is of log(y);" in str(fit.summary())


@pytest.mark.parametrize("interval", [0.5, 0.9, 0.9999])
def test_with_no_draws_a_coefficients_interval_is_the_normal_one(interval):
    table = pr.fit_frontier(FORM, FARMS, region=None, draws=0).coefficient_table(interval)
    bounds = stats.norm.interval(interval, table["mean"], table["sd"])
    assert_allclose(table[["lower", "upper"]].T, bounds)
