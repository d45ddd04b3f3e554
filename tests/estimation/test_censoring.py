"""Censored shares, against likelihoods and samplers written out here. All data are simulated."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_regularity as pr

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
TWO, THREE = pr.Translog(["a", "b"]), pr.AlmostIdeal(["a", "b", "c"], "x")
CENSORED = {"shares": ["wa", "wb", "wc"], "zeros": "censored"}
TOBIT = {"shares": ["wa", "wb"], "zeros": "censored", "region": None}
INSTRUMENTED = {"endogenous": ["a"], "instruments": "freight"}
TRUTH = np.array([0.06, 0.5, 0.05, -0.04, -0.06, 0.03, 0.02])
LOWER = np.tril_indices(2)


def firms(rows=150, link=0.0):
    rng = np.random.default_rng(0)
    freight, v, error = rng.normal(size=(3, rows))
    logs = 0.5 * freight + 0.3 * v
    share = np.clip(0.3 - 0.3 * logs + 0.3 * error + link * v, 0, 1)
    columns = {"a": np.exp(logs), "b": 1.0, "wa": share, "wb": 1 - share, "freight": freight}
    return pd.DataFrame(columns).assign(weight=rng.uniform(0.5, 2, rows))


def tobit(point, data, precisions=1.0):
    """By row, with limits at 0 and 1. A longer point has a first stage, and its errors' slope."""
    logs, share = np.log(data["a"].to_numpy()), data["wa"].to_numpy()
    mean, spread = point[0] + point[1] * logs, np.exp(point[2]) / np.sqrt(precisions)
    first = 0.0
    if len(point) > 3:
        v = logs - point[3] - point[4] * data["freight"].to_numpy()
        mean, first = mean + point[5] * v, stats.norm.logpdf(v, 0, np.exp(point[6]))
    ends = special.log_ndtr(np.where(share == 0, -mean, mean - 1) / spread)
    return first + np.where(share % 1 == 0, ends, stats.norm.logpdf(share, mean, spread))


def slopes_of(function, x, step=1e-4):
    moves = step * np.eye(len(x))
    return np.stack([(function(x + e) - function(x - e)) / (2 * step) for e in moves], axis=-1)


def maximised(by_row, start):
    found = optimize.minimize(lambda x: -by_row(x).sum(), start, method="BFGS", jac="3-point")
    hessian = slopes_of(lambda x: slopes_of(by_row, x).sum(axis=0), found.x)
    return found.x, -found.fun, np.linalg.inv(-hessian)


@pytest.mark.no_model
@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, INSTRUMENTED], ids=str)
def test_two_goods_are_a_tobit_with_two_limits(options):
    data = firms(link=0.2)
    fit = pr.fit(TWO, data, draws=0, **TOBIT, **options)
    precisions = data["weight"].to_numpy() if "weights" in options else 1.0
    start = np.zeros(7 if options is INSTRUMENTED else 3)
    point, height, covariance = maximised(lambda x: tobit(x, data, precisions), start)
    assert fit.mode().coefficients.to_numpy() == pytest.approx(point[:2], abs=1e-5)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(height, abs=1e-6)
    assert fit.covariance().to_numpy() == pytest.approx(covariance[:2, :2], rel=1e-3)
    variance = np.exp(2 * point[2]) + (point[5:6] ** 2 * np.exp(2 * point[6:])).sum()
    assert fit.error_covariance().to_numpy().item() == pytest.approx(variance, rel=1e-4)


@pytest.mark.no_model
@pytest.mark.parametrize("options", [{}, INSTRUMENTED], ids=str)
def test_sampling_weights_give_the_weighted_maximum_and_its_sandwich(options):
    data = firms(2000, link=0.2)
    fit = pr.fit(TWO, data, draws=0, sampling_weights="weight", **TOBIT, **options)

    def by_row(x):
        return data["weight"].to_numpy() * tobit(x, data)

    point, _, bread = maximised(by_row, np.zeros(7 if options else 3))
    expected = np.linalg.norm(slopes_of(by_row, point) @ bread, axis=0)[:2]
    assert fit.mode().coefficients.to_numpy() == pytest.approx(point[:2], abs=1e-5)
    assert np.sqrt(np.diag(fit.covariance())) == pytest.approx(expected, rel=0.01)


def latent_means(theta, data):
    logs = np.log(data[["a", "b", "x"]].to_numpy() / data[["c"]].to_numpy())
    gamma = theta[[[4, 5], [5, 6]]]
    real = logs[:, 2] - ((theta[:2] + logs[:, :2] @ gamma / 2) * logs[:, :2]).sum(axis=1)
    return theta[:2] + logs[:, :2] @ gamma + np.outer(real, theta[2:4])


def households(rows=80):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.lognormal(0, 0.4, (rows, 4)), columns=[*"abcx"])
    latent = latent_means(TRUTH, data) + rng.normal(0, [0.15, 0.3], (rows, 2))
    bought = np.maximum(np.column_stack([latent, 1 - latent.sum(axis=1)]), 0)
    data[["wa", "wb", "wc"]] = bought / bought.sum(axis=1, keepdims=True)
    return data


def on_a_grid(data):
    """The rows' log densities, from the coefficients and the covariance's log-Cholesky factor."""
    shares = data[["wa", "wb", "wc"]].to_numpy()
    nodes, weights = special.roots_sh_legendre(24)
    grids = []
    for row in shares:
        zeros = np.flatnonzero(row == 0)
        at = np.indices([24] * len(zeros)).reshape(len(zeros), 24 ** len(zeros)).T
        z = -2.0 * nodes[at] ** 2
        latent = np.outer(1 - z.sum(axis=1), row)
        latent[:, zeros] = z
        mass = (4 * nodes * weights)[at].prod(axis=1) * (1 - z.sum(axis=1)) ** (2 - len(zeros))
        grids.append((latent[:, :2], mass))
    owners = np.repeat(np.arange(len(data)), [len(mass) for _, mass in grids])
    latent, mass = (np.concatenate(each) for each in zip(*grids, strict=True))

    def by_row(point):
        root = np.array([[np.exp(point[7]), 0], [point[8], np.exp(point[9])]])
        errors = (latent - latent_means(point[:7], data)[owners]) @ np.linalg.inv(root).T
        heights = np.bincount(owners, mass * np.exp(-(errors**2).sum(axis=1) / 2))
        return np.log(heights / (2 * np.pi)) - point[7] - point[9]

    return by_row


@pytest.fixture(scope="module")
def by_hand():
    data = households()
    return data, *maximised(on_a_grid(data), np.append(TRUTH, [-1.9, 0, -1.2]))


@pytest.mark.slow
@pytest.mark.no_model
def test_three_goods_agree_with_a_grid_over_the_latent_shares(by_hand):
    data, point, height, covariance = by_hand
    fit = pr.fit(THREE, data, region=None, draws=0, **CENSORED)
    assert fit.mode().coefficients.to_numpy() == pytest.approx(point[:7], abs=2e-5)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(height, abs=1e-5)
    assert np.diag(fit.covariance()) == pytest.approx(np.diag(covariance)[:7], rel=2e-3)


def assert_same_law(chains, points, log_weights):
    """Means and spreads, within four Monte Carlo errors of both samples."""
    weights = special.softmax(log_weights)
    mean = weights @ points
    spread = np.sqrt(weights @ (points - mean) ** 2)
    ess = np.array([az.ess(each) for each in np.moveaxis(chains, -1, 0)]).ravel()
    error = np.sqrt(1 / np.minimum(ess, chains[..., 0].size) + weights @ weights)
    assert np.abs((chains.mean(axis=(0, 1)) - mean) / spread / error).max() < 4
    assert np.abs((chains.std(axis=(0, 1)) / spread - 1) / error).max() < 4


def draws_of(fit, *names):
    return np.concatenate([fit.idata["posterior"][name].to_numpy() for name in names], axis=-1)


@pytest.mark.slow
@pytest.mark.long_run
def test_augmentation_agrees_with_importance_sampling_under_a_wall(by_hand):
    data, point, _, covariance = by_hand
    at = {"a": 1, "b": 1, "c": 1, "x": 1}
    options = {"region": pr.Points(at), "conditions": "concave_prices", "draws": 2000}
    with pytest.warns(pr.RegionWarning, match="leaves out"):
        fit = pr.fit(THREE, data, random_seed=0, **options, **CENSORED, **QUIET)
    proposal = stats.multivariate_t(point, 1.3 * covariance, df=10, seed=0)
    points = proposal.rvs(16_000)
    alpha, gamma = points[:, :2], points[:, [[4, 5], [5, 6]]]
    slutsky = gamma + alpha[:, :, None] * (alpha[:, None] - np.eye(2))
    points = points[np.linalg.eigvalsh(slutsky)[:, -1] < 0]
    assert len(points) < 15_500
    by_row = on_a_grid(data)
    # In these coordinates Jeffreys's prior is one over the second diagonal entry.
    heights = np.array([by_row(each).sum() for each in points]) - points[:, 9]
    first, cross, second = np.exp(points[:, 7]), points[:, 8], np.exp(points[:, 9])
    sigmas = np.column_stack([first**2, first * cross, cross**2 + second**2])
    log_weights = heights - proposal.logpdf(points)
    assert_same_law(draws_of(fit, "beta", "sigma"), np.hstack([points[:, :7], sigmas]), log_weights)


@pytest.mark.slow
@pytest.mark.parametrize("own", [pytest.param(False, marks=pytest.mark.long_run), True])
def test_with_instruments_the_draws_agree_with_importance_sampling(own):
    data = firms(60, link=0.2)
    options = {"random_seed": 0, "chains": 2, "draws": 500 if own else 4000} | QUIET
    if own:
        with pm.Model():
            form = TWO.for_shares()
            beta = pr.Coefficients("beta", form)
            pr.DemandSystem(
                "w", form, beta, data, shares=["wa", "wb"], zeros="censored", **INSTRUMENTED
            )
            fit = pr.as_fit(pm.sample(tune=300, **options))
        assert np.isfinite(fit.predict(data.head(2)).to_numpy()).all()
    else:
        fit = pr.fit(TWO, data, **TOBIT, **INSTRUMENTED, **options)
    point, _, covariance = maximised(lambda x: tobit(x, data), np.zeros(7))
    proposal = stats.multivariate_t(point, 1.4 * covariance, df=8, seed=0)
    points = proposal.rvs(12_000)
    # Jeffreys's prior is here the first stage's spread over the share's.
    heights = np.array([tobit(x, data).sum() for x in points]) + points[:, 6] - points[:, 2]
    slope, variance = points[:, 5], np.exp(2 * points[:, 6])
    sigmas = [np.exp(2 * points[:, 2]) + slope**2 * variance, slope * variance, variance]
    expected = np.column_stack([points[:, [0, 1, 3, 4]], *sigmas])
    found = draws_of(fit, "beta", "first_stage", "sigma")
    assert_same_law(found, expected, heights - proposal.logpdf(points))


def test_a_sampled_fit_has_its_rows_densities_and_is_saved_whole(tmp_path):
    data = firms()
    fit = pr.fit(TWO, data, draws=50, tune=50, chains=1, random_seed=0, **TOBIT, **QUIET)
    *beta, variance = draws_of(fit, "beta", "sigma")[0, 7]
    found = fit.idata["log_likelihood"]["x"].to_numpy()[0, 7]
    assert found == pytest.approx(tobit([*beta, np.log(variance) / 2], data))
    predicted = fit.predict(data, random_seed=0)
    assert predicted["lower"].min() == 0 and predicted["upper"].max() == 1
    fit.save(tmp_path / "fit.nc")
    for copy in (pr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())


@pytest.mark.no_model
def test_many_zeros_that_are_not_censored_give_a_warning_for_cost_shares_too():
    with pytest.warns(pr.DataWarning, match="buy none of a .*zeros='censored'"):
        pr.fit(TWO, firms(), draws=0, **TOBIT | {"zeros": "observed"})


@pytest.mark.no_model
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"zeros": "tobit"}, "'observed' or 'censored'"),
        ({"cost": "weight"}, "shares alone"),
        ({"entity": "group", "effects": "fixed"}, "not supported with fixed effects"),
        ({"errors": "ar1", "time": "row"}, "not supported with zeros='censored'"),
    ],
)
def test_combinations_that_cannot_work_are_refused(changes, message):
    data = firms().assign(row=range(150), group=np.arange(150) % 5)
    with pytest.raises(ValueError, match=message):
        pr.fit(TWO, data, draws=0, **TOBIT | changes)


@pytest.mark.no_model
@pytest.mark.parametrize("unit_value", [np.nan, 0.0])
def test_a_non_buyer_needs_a_price(unit_value):
    data = firms()
    data.loc[data["wa"] == 0, "a"] = unit_value
    with pytest.raises(pr.DataError, match="non-buyer needs the price"):
        pr.fit(TWO, data, draws=0, **TOBIT)


@pytest.mark.no_model
def test_rows_that_never_mix_the_goods_are_refused():
    data = firms()
    data[["wa", "wb"]] = data[["wa", "wb"]].round()
    with pytest.raises(pr.DataError, match="Too few rows buy these goods beside another"):
        pr.fit(TWO, data, draws=0, **TOBIT)


@pytest.mark.no_model
def test_rounding_around_zero_is_zero_and_a_code_for_it_is_told():
    data = firms()
    exact = pr.fit(TWO, data, draws=0, **TOBIT).mode().coefficients.to_numpy()
    dusty = data.assign(wa=data["wa"] + np.resize([2e-16, -1e-16, 6e-8], 150))
    assert pr.fit(TWO, dusty, draws=0, **TOBIT).mode().coefficients.to_numpy() == pytest.approx(
        exact, abs=1e-6
    )
    with pytest.warns(pr.DataWarning, match="'wa' is about 1e-06 in"):
        pr.fit(TWO, data.assign(wa=data["wa"].replace(0, 1e-6)), draws=0, **TOBIT)
    pr.fit(TWO, data.round({"wa": 3, "wb": 3}), draws=0, **TOBIT)  # and rounded shares are quiet


@pytest.mark.no_model
def test_a_group_that_never_buys_has_no_finite_estimate():
    data = firms()
    data["abstains"] = 1.0 * ((data["wa"] == 0) & (data.index % 2 == 0))
    with pytest.warns(pr.DataWarning, match=r"NO FINITE ESTIMATE of \['a:abstains'\]"):
        pr.fit(pr.Translog(["a", "b"], shifters=["abstains"]), data, draws=0, **TOBIT)


@pytest.mark.parametrize("order", [1, -1])
def test_a_model_of_ones_own_warns_of_monotonicity_on_a_rare_good(order):
    data, form = firms(), TWO.for_shares()
    with pm.Model(), pytest.warns(pr.DataWarning, match=r"\['a'.*form.at_shares"):
        beta = pr.Coefficients("beta", form)
        terms = [
            lambda: pr.DemandSystem("w", form, beta, data, shares=["wa", "wb"], zeros="censored"),
            lambda: pr.RegularityConstraint("regular", form, beta, pr.Points(data)),
        ]
        for add in terms[::order]:
            add()
