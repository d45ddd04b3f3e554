"""The almost ideal demand system."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from simulations import two_good_shares, weighted_means
from support import QUICK, assert_mean, differences, random_points

import pymc_regularity as pr

GOODS, TWO = ["a", "b", "c"], pr.AlmostIdeal(["p", "q"], "x")
SHARES = {"shares": ["w", "rest"]}


def random_preferences(quadratic, rng, spread=0.03):
    form = pr.AlmostIdeal(GOODS, "x", quadratic=quadratic, shifters=["size"])
    return form, form.bind(form.initial_coefficients() + rng.normal(0, spread, form.n_coefficients))


def simulated(rows=40):
    rng = np.random.default_rng(0)
    log_p, log_x = rng.normal(0, 0.2, rows), rng.normal(0, 0.3, rows)
    share = two_good_shares(np.array([0.45, -0.1, 0.21]), log_p, log_x)[0] + rng.normal(
        0, 0.03, rows
    )
    return pd.DataFrame(
        {"p": np.exp(log_p), "q": 1.0, "x": np.exp(log_x), "w": share, "rest": 1 - share}
    )


@pytest.mark.parametrize("quadratic", [False, True])
def test_adding_up_roys_identity_and_the_slutsky_equation(quadratic):
    rng = np.random.default_rng(0)
    form, preferences = random_preferences(quadratic, rng)
    rows = random_points(form, 5, rng)
    shares, demands = preferences.shares(rows).to_numpy(), preferences.demands(rows).to_numpy()
    assert_allclose((demands * rows[GOODS]).sum(axis=1), rows.x)
    slopes = differences(preferences.utility, rows, [*GOODS, "x"])[0]
    assert_allclose(shares, -slopes[:, :3] / slopes[:, 3:], atol=1e-5)
    slopes = differences(preferences.demands, rows, [*GOODS, "x"])[0] / demands[..., None]
    assert_allclose(preferences.elasticities(rows), slopes[..., :3], atol=1e-5)
    assert_allclose(preferences.expenditure_elasticities(rows), slopes[..., 3], atol=1e-5)
    hicksian = slopes[..., :3] + slopes[..., 3:] * shares[:, None]
    assert_allclose(preferences.elasticities(rows, "hicksian"), hicksian, atol=1e-5)


@pytest.mark.parametrize("quadratic", [False, True])
def test_variations_are_areas_under_compensated_demands(quadratic):
    _, preferences = random_preferences(quadratic, np.random.default_rng(1))
    row = {"a": 1.0, "b": 1.2, "c": 0.9, "x": 2.0, "size": 1.0}

    def spending_needed(start, end):  # Shephard's lemma, as a differential equation
        def slope(price, x):
            return [preferences.demands(row | {"a": price, "x": x[0]})[0, 0].item()]

        return integrate.solve_ivp(slope, (start, end), [2.0], rtol=1e-8).y[0, -1]

    expected = spending_needed(1, 1.3) - 2, 2 - spending_needed(1.3, 1)
    assert_allclose(preferences.welfare(row, {"a": 1.3})["mean"], expected, rtol=1e-5)


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_compiled_posterior_and_its_gradient(quadratic):
    rng = np.random.default_rng(3)
    form, preferences = random_preferences(quadratic, rng)
    data, columns = random_points(form, 200, rng), ["wa", "wb", "wc"]
    noise = rng.normal(0, 0.01, (200, 3))
    data[columns] = preferences.shares(data).to_numpy() + noise - noise.mean(axis=1, keepdims=True)
    fit = pr.fit(form, data, shares=columns, region=None, draws=0)

    def height(beta):
        errors = (data[columns].to_numpy() - form.bind(beta).shares(data).to_numpy())[:, :2]
        return -100 * np.linalg.slogdet(errors.T @ errors)[1]

    beta = preferences.coefficients.to_numpy()
    slopes = [(height(beta + h) - height(beta - h)) / 2e-6 for h in 1e-6 * np.eye(len(beta))]
    value, gradient = fit._fitted.density(beta)
    assert value == pytest.approx(height(beta))
    assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-3)


def test_a_violation_between_the_vertices_is_found():
    preferences = TWO.bind([0.39, 0.2, 0.11])
    ends = pd.DataFrame({"p": np.exp([-1, 1]), "q": 1.0, "x": np.exp(1.86)})
    assert preferences.check(pr.Points(ends)).proved
    for region in (pr.Box.around(ends), pr.String(ends, center=ends.iloc[0])):
        assert preferences.check(region)["concave_prices"].status == "violated"
    with pytest.warns(pr.RegionWarning, match="negativity"):
        preferences.welfare(ends[:1], {"p": np.e})


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.filterwarnings("ignore:.*These results divide by it")
def test_dense_search_never_contradicts_a_proof_on_a_box(quadratic):
    rng, seen = np.random.default_rng(2), []
    for _ in range(30):
        form, preferences = random_preferences(quadratic, rng, 0.045)
        box = pr.Box(dict.fromkeys(form.variables, (0.5, 2.0)))
        edges = random_points(form, 3000, rng, 0.0, 2.5).clip(0.5, 2.0)
        shares = preferences.shares(edges).to_numpy()
        slutsky = shares[..., None] * preferences.elasticities(edges, "hicksian").to_numpy()
        worst = np.linalg.eigvalsh(slutsky[:, :2, :2]).max()
        seen.append(preferences.check(box)["concave_prices"].status)
        assert worst < 1e-9 if seen[-1] == "proved" else worst > -2e-3
    assert set(seen) == {"proved", "violated"}


@pytest.mark.parametrize("own_model", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_sampler_agrees_with_accept_reject(own_model):
    data, rng = simulated(), np.random.default_rng(0)
    logs, run = np.log([data.p, data.x]), QUICK | {"chains": 2, "draws": 600, "tune": 500}
    proposals = rng.uniform([0.42, -0.2, 0.07], [0.48, 0.0, 0.27], (200_000, 3))
    shares, slutsky = two_good_shares(proposals, *logs)
    heights = -len(data) / 2 * np.log(((data.w.to_numpy() - shares) ** 2).sum(axis=1))
    regular = (slutsky <= 0).all(axis=1)
    assert weighted_means(regular[:, None], heights)[0] < 0.9
    means, errors = weighted_means(proposals[regular], heights[regular])
    if own_model:
        with pm.Model():
            beta = pr.Coefficients("beta", TWO)
            residuals = data.w.to_numpy() - TWO.symbolic(beta, data).shares[:, 0]
            pm.Potential("w", -len(data) / 2 * pm.math.log((residuals**2).sum()))
            pr.RegularityConstraint("regular", TWO, beta, pr.Points(data))
            idata = pm.sample(**run)
    else:
        idata = pr.fit(TWO, data, **SHARES, region=pr.Points(data), **run).idata
    draws = idata["posterior"]["beta"].to_numpy()
    assert two_good_shares(draws, *logs)[1].max() <= 1e-12
    for k in range(3):
        assert_mean(draws[..., k], means[k], 4 * errors[k])


@pytest.mark.parametrize(
    "options",
    [{"errors": "ar1", "effects": "fixed"}, {"errors": "clustered"}],
    ids=["ar1", "clustered"],
)
def test_demand_works_wherever_cost_does(options, tmp_path):
    data = simulated(80).assign(home=np.arange(80) // 4, t=np.arange(80) % 4)
    region, run = pr.Box.around(data, 0.1), QUICK | {"chains": 2, "draws": 200, "tune": 200}
    fit = pr.fit(TWO, data, **SHARES, region=region, entity="home", time="t", **options, **run)
    fit.save(tmp_path / "fit.nc")
    fit = pr.load(tmp_path / "fit.nc")
    assert fit.posterior.check(region).proved and "proved" in str(fit.summary())
    assert fit.elasticity_table(kind="hicksian").loc[("p", "p"), "upper"] < 0
    assert (fit.posterior.welfare(data[:1], {"p": 1.05})["lower"] > 0).all()
    assert fit.posterior.scenario(data[:1], {"x": 1.05})["lower"].min() > 0
    assert fit.coefficient_table().loc[["alpha:p", "alpha:q"], "mean"].sum() == pytest.approx(1)
    free = fit.unrestricted().coefficients.to_numpy()
    assert two_good_shares(free, *np.log([data.p, data.x]))[1].max() < 0
    assert fit.test(pr.Points(data), replications=9, random_seed=0).p_value == 1
    dear = data[:1].assign(p=np.e**0.2, x=np.e**6)  # far enough out that negativity fails
    assert two_good_shares(free, 0.2, 6)[1] > 0
    test = fit.test(pr.Points(dear), "concave_prices", replications=9, random_seed=0)
    assert test.statistics["statistic"].min() > 0 and "bootstrap" in test.statistics.attrs["method"]
    assert fit.predict(data[:1].assign(t=4))["mean"].sum() == pytest.approx(1)


def test_bad_shares_and_expenditure():
    data, options = simulated(), SHARES | {"region": None, "draws": 0}
    for column, value in (("w", 0.9), ("w", -0.1), ("x", 0.0)):
        with pytest.raises(pr.DataError, match=r"row.* 7"):
            pr.fit(
                TWO, data.assign(**{column: data[column].mask(data.index == 7, value)}), **options
            )
    data.loc[:2, ["w", "rest"]] = 0.0, 1.0
    with pytest.warns(pr.DataWarning, match="zeros='censored'"):
        pr.fit(TWO, data, **options)


@pytest.mark.slow
@pytest.mark.no_model
def test_no_regular_point_beside_the_quadratic_mode_is_higher():
    """A projection round curved walls overshoots, and must not be taken for the peak."""
    rng = np.random.default_rng(5)
    logs, log_x = rng.normal(0, 0.2, (30, 2)), rng.normal(1, 0.4, 30)

    def shares_and_margins(b):
        alpha, beta, gamma, lambdas = b[:2], b[2:4], b[[[4, 5], [5, 6]]], b[7:]
        real = (log_x - logs @ alpha - (logs @ gamma * logs).sum(1) / 2)[:, None]
        bent = real * np.exp(-logs @ beta)[:, None] * lambdas
        w = alpha + logs @ gamma + real * (beta + bent)
        outer = sum(v[:, :, None] * v[:, None] for v in (beta + bent, bent))
        slutsky = gamma + real[:, :, None] * outer + w[:, :, None] * (w[:, None] - np.eye(2))
        return w, np.r_[-np.linalg.eigvalsh(slutsky)[:, 1], w.ravel(), 1 - w.sum(1)]

    truth = [0.33, 0.33, *rng.normal(0, 0.04, 2), rng.uniform(0.1, 0.45), rng.normal(0, 0.15)]
    truth += [rng.uniform(0.1, 0.45), *rng.normal(0, 0.015, 2)]
    w = shares_and_margins(np.array(truth))[0] + rng.normal(0, 0.01, (30, 2))
    values = np.c_[np.exp(logs), np.ones(30), np.exp(log_x), w, 1 - w.sum(1)]
    data = pd.DataFrame(values, columns=[*"pqrx", *"abc"])
    form = pr.AlmostIdeal(list("pqr"), "x", quadratic=True)
    with pytest.warns(pr.RegularityWarning):  # these data break negativity by far
        fit = pr.fit(form, data, shares=list("abc"), region=pr.Points(data), draws=0)

    def loss(b):
        errors = w - shares_and_margins(b)[0]
        return 0.15 * np.linalg.slogdet(errors.T @ errors)[1]  # a hundredth of the height

    mode = fit.mode().coefficients.to_numpy()
    walls = {"type": "ineq", "fun": lambda b: shares_and_margins(b)[1] - 1e-6}
    best = optimize.minimize(loss, mode, method="SLSQP", constraints=walls, tol=1e-10)
    assert best.success and 100 * (loss(mode) - best.fun) < 0.005
