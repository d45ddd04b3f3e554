"""Almost ideal systems of many goods on few years. All data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from support import QUICK

import pymc_regularity as pr


def accounts(years, goods, step=0.05, spread=0.002):
    """Prices that wander, spending that grows, and almost ideal shares with a little noise."""
    rng = np.random.default_rng(0)
    alpha = rng.dirichlet(np.full(goods, 20))
    beta = 0.6 * alpha * np.linspace(-1, 1, goods)
    beta -= alpha * beta.sum()
    gamma = 0.4 * (np.diag(alpha) - np.outer(alpha, alpha))
    logs = rng.normal(0, step, (years, goods)).cumsum(axis=0)
    spend = np.linspace(-0.4, 0.4, years)
    real = spend - ((alpha + logs @ gamma / 2) * logs).sum(axis=1)
    noise = rng.normal(0, spread, (years, goods))
    shares = alpha + logs @ gamma + np.outer(real, beta) + noise - noise.mean(axis=1, keepdims=True)
    names = [f"{kind}{i}" for kind in "pw" for i in range(goods)]
    return pd.DataFrame(np.c_[np.exp(logs), shares], columns=names).assign(x=np.exp(spend))


def fit(data, quadratic=False, **options):
    prices, shares = (list(data.filter(regex=f"^{kind}")) for kind in "pw")
    form = pr.AlmostIdeal(prices, "x", quadratic=quadratic)
    return pr.fit(form, data, shares=shares, **{"region": None, "draws": 0} | options)


def residuals(theta, data):
    """``theta`` is alpha, beta, the lower triangle of Gamma, and any lambda."""
    logs, shares = np.log(data.filter(regex="^p").to_numpy()), data.filter(regex="^w").to_numpy()
    m = logs.shape[1] - 1
    alpha, beta, packed, lambdas = np.split(theta, [m, 2 * m, 2 * m + m * (m + 1) // 2])
    gamma = np.zeros((m, m))
    gamma[np.tril_indices(m)] = packed
    gamma += np.tril(gamma, -1).T
    relative = logs[:, :m] - logs[:, m:]
    index = logs[:, m] + ((alpha + relative @ gamma / 2) * relative).sum(axis=1)
    real = np.log(data["x"].to_numpy()) - index
    errors = shares[:, :m] - alpha - relative @ gamma - np.outer(real, beta)
    return errors - np.outer(real**2 / np.exp(relative @ beta), lambdas) if len(lambdas) else errors


def iterated_least_squares(data, count):
    means = data.filter(regex="^w").mean().to_numpy()[:-1]
    theta, root = np.r_[means, np.zeros(count - len(means))], np.eye(len(means))
    for _ in range(30):
        theta = least_squares(lambda t, r: (residuals(t, data) @ r.T).ravel(), theta, args=[root]).x
        errors = residuals(theta, data)
        root = np.linalg.inv(np.linalg.cholesky(errors.T @ errors))
    return theta


@pytest.mark.no_model
@pytest.mark.parametrize(("years", "goods", "quadratic"), [(15, 5, False), (13, 4, True)])
def test_the_estimate_is_that_of_iterated_least_squares(years, goods, quadratic):
    data = accounts(years, goods)
    with pytest.warns(pr.SamplerWarning, match="only a local peak"):
        found = fit(data, quadratic)
    table = found.summary().estimates
    expected = iterated_least_squares(data, len(table))
    assert_allclose((table["SUR"] - expected) / table["SUR se"], 0, atol=0.01)
    assert "only a local peak" in str(found.summary())


@pytest.mark.no_model
def test_the_rows_that_eight_goods_need():
    """A constant, 7 prices and expenditure, and a row for each of 7 equations; then 27 products."""
    with pytest.raises(pr.DataError, match="at least 16 rows"):
        fit(accounts(15, 8))
    with pytest.warns(pr.SamplerWarning, match=r"fewer than 43 rows \(the data have 42\)"):
        fit(accounts(42, 8))
    assert "local peak" not in str(fit(accounts(43, 8)).summary())


@pytest.mark.no_model
def test_data_with_no_ordinary_peak_are_refused():
    """With no row to spare, noise that the linear approximation nearly fits leaves only a spike."""
    data = accounts(8, 4)
    logs = np.log(data.filter(regex="^p").to_numpy())
    stone = np.log(data["x"]) - logs @ data.filter(regex="^w").mean().to_numpy()
    first = 0.25 + 0.1 * (logs[:, 0] - logs[:, 3]) - 0.1 * stone
    data = data.assign(w0=first, w3=1 - first - data["w1"] - data["w2"])
    with pytest.raises(pr.DataError, match=r"no ordinary peak.* 13 always"):
        fit(data)


@pytest.mark.no_model
def test_the_bootstrap_meets_no_spike():
    """With no row to spare, some of its data sets would have nothing else."""
    data = accounts(8, 4, step=0.1, spread=0.01)
    with warnings.catch_warnings(action="ignore", category=pr.RegularityWarning):
        found = fit(data, region=pr.Points(data))
    statistics = found.test(replications=39, random_seed=0).statistics
    assert "39 replications" in statistics.attrs["method"]
    assert statistics["p_value"].min() > 0.05  # the truth is regular


def test_chains_stay_on_the_peak_and_draws_on_a_spike_are_told():
    data = accounts(10, 4)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fit(data, draws=100, tune=200, chains=1, **QUICK)
    said = " ".join(str(each.message) for each in caught) + str(found.summary())
    assert "only a local peak" in said and "LEFT THE PEAK" not in said

    def with_mix(point):
        return residuals(point[:-2], data) @ np.r_[1, point[-2:]]

    start = np.r_[found.summary().estimates["SUR"], 0, 0]
    spike = least_squares(with_mix, start, xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=2_000).x
    assert np.abs(with_mix(spike)).max() < 1e-9
    idata = found.idata.copy()
    idata["posterior"]["beta"].values[0, 50:] = spike[:-2]
    moved = pr.Fit(fitted=found._fitted, imposed=found._imposed, idata=idata)
    assert "THE CHAINS LEFT THE PEAK: about 50% of the draws" in str(moved.summary())
