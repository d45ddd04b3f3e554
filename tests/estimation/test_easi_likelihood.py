"""Fitting an EASI system, whose equations are implicit."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from easi_reference import EVERY, FULL, GOODS, PLAIN, SHARES, Reference, households, nearby
from numpy.testing import assert_allclose
from scipy import optimize
from support import QUICK, assert_mean

import pymc_regularity as pr
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.economics.common.equations import Observed

DATA = households(150, np.random.default_rng(0))
OBSERVED = DATA[SHARES[:2]].to_numpy()
BENT = households(150, np.random.default_rng(1), changes={"gamma:a:a": 0.13})  # irregular if rich


def point_fit(form=PLAIN, data=DATA, region=None, shares=SHARES, **options):
    return pr.fit(form, data, shares=shares, region=region, draws=0, **options)


def slopes_of(function, beta):
    moves = 1e-4 * np.eye(len(beta))
    return np.stack([(function(beta + h) - function(beta - h)) / 2e-4 for h in moves], axis=-1)


@pytest.mark.no_model
@pytest.mark.parametrize("form", [PLAIN, FULL, pr.EASI(GOODS, "x", order=1)])
def test_the_equations_and_their_derivatives(form):
    rng = np.random.default_rng(2)
    beta, equations = nearby(form, rng), form.system_equations(DATA, Observed(shares=SHARES))
    reference, z = Reference(form, beta, DATA), equations.z
    errors, volumes = reference.errors(OBSERVED), reference.log_jacobians(OBSERVED)
    assert_allclose(equations.residuals(beta[None])[0], errors, atol=1e-12)
    assert_allclose(equations.log_volumes(beta[None])[0], volumes, atol=1e-8)
    assert_allclose(equations.with_errors(beta[None], z, errors[None])[0], OBSERVED, atol=1e-12)
    vector = pt.vector(shape=beta.shape)
    graphs = equations.symbolic_residuals, equations.symbolic_log_volumes
    for graph, expected in zip(graphs, (errors, volumes), strict=True):
        assert_allclose(Interpreter([vector], graph(vector, OBSERVED))(beta), expected, atol=1e-8)

    of_fit = -slopes_of(lambda b: Reference(form, b, DATA).errors(OBSERVED), beta)
    of_volumes = slopes_of(lambda b: Reference(form, b, DATA).log_jacobians(OBSERVED), beta)
    tangent = np.tensordot(*equations.tangent(beta), axes=1)
    assert_allclose(tangent[..., 1:], of_fit, atol=1e-7)
    assert_allclose(tangent @ np.r_[1, beta], OBSERVED - errors, atol=1e-12)
    weights = rng.uniform(0.5, 2, OBSERVED.shape)
    assert_allclose(equations.pull_back(beta, weights, z), np.tensordot(weights, of_fit), atol=1e-5)
    assert_allclose(equations.volume_gradients(beta), of_volumes, atol=1e-5)
    summed = equations.volume_gradients(beta, weights[:, 0])
    assert_allclose(summed, weights[:, 0] @ of_volumes, atol=1e-4)
    solved = slopes_of(lambda b: Reference(form, b, DATA[:5]).shares()[:, :2], beta)
    assert_allclose(equations.jacobian(beta, z[:5]), solved, atol=1e-7)

    roots = weights[:, :1]
    height, gradient = equations.weighted_density(roots[:, 0])(beta)
    scatter = (errors * roots).T @ (errors * roots)
    assert height == pytest.approx(volumes.sum() - 75 * np.linalg.slogdet(scatter)[1], abs=1e-7)
    pulls = 150 * roots**2 * errors @ np.linalg.inv(scatter)
    assert_allclose(gradient, np.tensordot(pulls, of_fit) + of_volumes.sum(axis=0), atol=1e-4)


@pytest.mark.no_model
@pytest.mark.parametrize("name", ["beta1:a", "gamma:a:a:utility"])
def test_there_is_no_density_where_the_shares_fold_over(name):
    equations = FULL.system_equations(DATA, Observed(shares=SHARES))
    beta = FULL.initial_coefficients() + 10.0 * (np.array(FULL.coefficient_names) == name)
    volumes = equations.log_volumes(beta[None])
    assert np.isneginf(volumes).any() and np.isfinite(volumes).any()
    assert equations.weighted_density(np.ones(150))(beta)[0] == -np.inf


@pytest.mark.no_model
@pytest.mark.slow
def test_the_mode_is_the_peak_of_the_exact_likelihood():
    fit = point_fit(FULL)
    mode = fit.mode().coefficients.to_numpy()

    def depth(beta):
        return -Reference(FULL, beta, DATA).log_likelihood(OBSERVED)

    assert fit.log_likelihood(fit.mode()) == pytest.approx(-depth(mode), abs=1e-6)
    assert optimize.minimize(depth, mode, jac="3-point").fun > depth(mode) - 1e-5


@pytest.mark.no_model
@pytest.mark.parametrize("order", [3, 5])
def test_the_unit_of_money_and_the_order_of_goods_change_nothing(order):
    def results(goods, data):
        form = pr.EASI(goods, "x", order=order, shifters=["size"], interactions=EVERY[:2])
        fit = point_fit(form, data, pr.Points(data), [f"w{good}" for good in goods])
        assert len(fit.binding())
        table = fit.elasticity_table(average=True).sort_index()
        return fit.log_likelihood(fit.mode()), table["mean"]

    height, table = results(GOODS, BENT)
    for goods, unit in (GOODS, 30_000), (GOODS[::-1], 1):
        other_height, other = results(goods, BENT.assign(x=BENT["x"] * unit))
        assert other_height == pytest.approx(height, abs=1e-3)
        assert_allclose(other, table, atol=1e-4)


@pytest.mark.no_model
def test_a_far_base_is_named_with_its_remedy():
    data = DATA.assign(a=DATA["a"] * 20)
    with pytest.warns(
        pr.DataWarning, match=r"'a' over '[bc]' is .* base=data\[\['a', 'b', 'c'\]\]"
    ):
        point_fit(data=data)
    point_fit(pr.EASI(GOODS, "x", base=data[GOODS].median()), data)
    point_fit(data=DATA.assign(**DATA[GOODS] * 100))  # only relative prices matter


@pytest.mark.no_model
def test_powers_that_the_unit_of_money_makes_collinear_are_refused_with_the_remedy():
    form = pr.EASI(GOODS, "x", order=8)
    with pytest.raises(pr.DataError, match=r"Divide 'x' by 3e\+07"):
        point_fit(form, DATA.assign(x=DATA["x"] * 3e7))
    assert np.isfinite(point_fit(form).elasticity_table()).all(axis=None)


@pytest.mark.no_model
def test_an_average_elasticity_is_that_of_total_demand():
    fit = point_fit(FULL)
    beta = fit.mode().coefficients

    def log_totals(column, change):
        rows = DATA.assign(**{column: DATA[column] * np.exp(change)})
        spending = Reference(FULL, beta, rows).shares() * rows[["x"]].to_numpy()
        return np.log((spending / rows[GOODS].to_numpy()).sum(axis=0))

    slopes = np.array([log_totals(c, 1e-5) - log_totals(c, -1e-5) for c in [*GOODS, "x"]]) / 2e-5
    assert_allclose(fit.elasticity_table(average=True)["mean"], slopes[:3].T.ravel(), atol=1e-6)
    found = fit.elasticity_table(kind="expenditure", average=True)["mean"]
    assert_allclose(found, slopes[3], atol=1e-6)


@pytest.mark.no_model
def test_an_entitys_effects_are_in_its_cost_function():
    data = DATA.assign(town=np.arange(150) % 3)
    data[SHARES] += np.outer(data["town"] - 1, [0.05, 0, -0.05])
    fit = point_fit(data=data, entity="town", effects="fixed")
    rows, beta = data[:3], fit.mode().coefficients
    effects = fit.effects(fit.mode()).to_numpy()
    up, down = (
        np.log(Reference(PLAIN, beta, rows.assign(x=rows["x"] * np.exp(h))).shares(effects))
        for h in (1e-5, -1e-5)
    )
    found = fit.elasticity_table(rows, kind="expenditure", own_effects=True)["mean"]
    assert_allclose(found, 1 + (up - down).ravel() / 2e-5, atol=1e-6)


@pytest.mark.no_model
def test_a_fit_with_categories_and_restrictions_comes_back(tmp_path):
    data = BENT.assign(area=np.resize(["town", "country"], 150))
    form = pr.EASI(GOODS, "x", shifters=["area"], interactions="shifter:utility", base=data.iloc[0])
    fit = point_fit(form.restrict("beta3:a = 0"), data, pr.Points(data))
    assert "beta1:a:area[town]" in fit.form.coefficient_names
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert repr(loaded.form) == repr(fit.form)
    pd.testing.assert_frame_equal(loaded.binding(), fit.binding())
    assert_allclose(loaded.mode().shares(data), fit.mode().shares(data))


@pytest.mark.slow
def test_every_draw_is_regular_at_the_rows_own_budgets():
    data = BENT.assign(x=BENT["x"] * 30_000)
    fit = pr.fit(PLAIN, data, shares=SHARES, region=pr.Points(data), draws=200, tune=200, **QUICK)
    draws = fit.posterior.coefficients
    betas = draws.to_numpy().reshape(-1, PLAIN.n_coefficients)
    largest = [Reference(PLAIN, beta, data).largest_eigenvalues().max() for beta in betas]
    assert -1e-3 < max(largest) <= 0
    assert PLAIN.bind(draws).check(pr.Points(data)).proved
    assert "each point, at the utility that each budget buys" in str(fit.summary())
    fit.welfare(data, {"a": 1.0})  # which would warn of a draw that is not


@pytest.mark.slow
def test_the_posterior_agrees_with_importance_sampling():
    form, data = pr.EASI(GOODS, "x", order=1), BENT[:60]
    observed, free = data[SHARES[:2]].to_numpy(), point_fit(form, data)
    fit = pr.fit(form, data, shares=SHARES, region=pr.Points(data), draws=400, tune=300, **QUICK)
    draws = fit.posterior.coefficients
    units = np.random.default_rng(3).standard_normal((6_000, form.n_coefficients))
    root = 1.2 * np.linalg.cholesky(free.covariance())
    trials = free.mode().coefficients.to_numpy() + units @ root.T
    regular = form.bind(trials).check(pr.Points(data)).regular_draws.to_numpy()
    assert 0.05 < regular.mean() < 0.9
    trials, units = trials[regular], units[regular]
    heights = np.array([Reference(form, b, data).log_likelihood(observed) for b in trials])
    weights = np.exp(heights - heights.max() + (units**2).sum(axis=1) / 2)
    weights /= weights.sum()
    means = weights @ trials
    errors = np.sqrt(weights**2 @ (trials - means) ** 2)
    for k in range(form.n_coefficients):
        assert_mean(draws[..., k].to_numpy(), means[k], slack=4 * errors[k])


@pytest.mark.slow
@pytest.mark.parametrize("has_pilot", [True, False])
def test_a_users_model_keeps_its_draws_regular(has_pilot):
    form, data = pr.EASI(GOODS, "x", order=1), BENT[:60]
    with pm.Model() as model:
        beta = pr.Coefficients("beta", form, sigma=1)
        terms = [
            lambda: pr.DemandSystem("x", form, beta, data, shares=SHARES),
            lambda: pr.RegularityConstraint("regular", form, beta, pr.Points(data)),
        ]
        for add in terms if has_pilot else terms[::-1]:
            add()
        idata = pm.sample(150, tune=150, chains=2, **QUICK)
    draws = pr.as_fit(idata, model).posterior.coefficients.to_numpy().reshape(300, -1)
    assert -0.02 < max(Reference(form, b, data).largest_eigenvalues().max() for b in draws) <= 0


@pytest.mark.no_model
def test_extreme_prices_do_not_strand_the_search_where_the_jacobian_is_negative():
    """Least squares lies there. These simulated shares are mostly noise."""
    rng = np.random.default_rng(0)
    logs = rng.standard_t(3, (200, 4)) * [0.8, 0.8, 0.8, 1.0]
    data = pd.DataFrame(np.exp(logs), columns=[*"abcx"])
    data[["wa", "wb", "wc"]] = rng.dirichlet([0.5] * 3, 200)
    form = pr.EASI([*"abc"], "x", order=2)
    options = {"shares": ["wa", "wb", "wc"], "draws": 0}
    free = pr.fit(form, data, region=None, **options)
    peak = free.mode().coefficients.to_numpy()
    height = free.log_likelihood(free.mode())
    moves = 0.1 * np.linalg.cholesky(free.covariance()).T
    assert np.isfinite(height)
    assert (free.log_likelihood(form.bind(peak + np.vstack([moves, -moves]))) < height).all()
    with warnings.catch_warnings(action="ignore", category=pr.RegionWarning):
        regular = pr.fit(form, data, region=pr.Points(data), **options)
    assert regular.mode().check(pr.Points(data)).proved
    assert -np.inf < regular.log_likelihood(regular.mode()) <= height + 1e-6
