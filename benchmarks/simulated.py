"""Simulated data for the benchmarks and the simulation studies."""

import numpy as np
import pandas as pd

import pymc_regularity as pr


def translog_data(rows, inputs, outputs=1, *, curvature=0.0, spread=0.15, noise=0.01, seed=0):
    """A simulated translog economy, its form and its share columns.

    Every cross Allen elasticity is about ``1 - curvature`` at the centre, so concavity fails there
    when ``curvature`` passes 1.
    """
    rng = np.random.default_rng(seed)
    log_p, log_y = rng.normal(0, spread, (rows, inputs)), rng.normal(0, 0.4, (rows, outputs))
    base = np.linspace(1, 3, inputs) / np.linspace(1, 3, inputs).sum()
    links = np.triu(rng.uniform(0.6, 1.4, (inputs, inputs)), 1) * curvature * np.outer(base, base)
    second = np.diag((links + links.T).sum(axis=1)) - links - links.T
    errors = rng.normal(0, noise, (rows, inputs))
    shares = np.maximum(base + log_p @ second + errors - errors.mean(axis=1, keepdims=True), 1e-3)
    log_cost = log_p @ base + 0.5 * np.sum(log_p @ second * log_p, axis=1)
    log_cost += 0.9 * log_y.mean(axis=1) + rng.normal(0, 5 * noise, rows)
    prices, columns = [f"p{i}" for i in range(inputs)], [f"s{i}" for i in range(inputs)]
    products = [f"y{r}" for r in range(outputs)]
    values = [np.exp(log_p), np.exp(log_y), shares / shares.sum(axis=1, keepdims=True)]
    data = pd.DataFrame(np.hstack(values), columns=prices + products + columns)
    return data.assign(cost=np.exp(log_cost)), pr.Translog(prices, products), columns


def two_piece_data(rows, seed=0):
    """Nakatsuma's simulated design: three regressors correlated at 0.9, and gamma of 0.2."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(np.zeros(3), 0.9 + 0.1 * np.eye(3), rows)
    errors = 3.7087 * np.abs(rng.normal(size=rows)) * np.where(rng.random(rows) < 0.2, -0.2, 0.8)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=1 + x.sum(axis=1) + errors)


def leontief_panel(rng, cross, firms, years, *, rho=0.0, effects=0.0):
    """A simulated panel of a three-input generalized Leontief, and its technology.

    Prices persist within a firm, which is what makes dependent errors matter.
    """
    named = dict(zip(["a:b", "a:c", "b:c"], cross, strict=True))
    technology = pr.GeneralizedLeontief(list("abc")).bind({"a:a": 1, "b:b": 1, "c:c": 1} | named)

    def series(shocks, persistence):
        for year in range(1, years):
            shocks[:, year] *= np.sqrt(1 - persistence**2)
            shocks[:, year] += persistence * shocks[:, year - 1]
        return shocks.reshape(-1, 3)

    data = pd.DataFrame(
        np.exp(series(rng.normal(0, 0.3, (firms, years, 3)), 0.7)), columns=[*"abc"]
    )
    data["firm"], data["year"] = np.divmod(np.arange(len(data)), years)
    covariance = 0.05**2 * (0.7 * np.eye(3) + 0.3)
    errors = series(rng.multivariate_normal(np.zeros(3), covariance, (firms, years)), rho)
    constants = rng.normal(0, effects, (firms, 3))
    errors += (constants - constants.mean(axis=0))[data["firm"]]
    data[["xa", "xb", "xc"]] = technology.demands(data).to_numpy() + errors
    return data, technology


def rice_twin(rows=344, seed=0):
    """Simulated farms with correlated inputs, whose translog is seldom quasi-concave."""
    rng = np.random.default_rng(seed)
    logs = rng.multivariate_normal(np.zeros(3), 0.62 * (0.87 + 0.13 * np.eye(3)), rows)
    second = np.array([[-0.44, 0.68, 0.06], [0.68, -0.74, -0.14], [0.06, -0.14, 0.02]])
    log_rice = logs @ [0.53, 0.23, 0.2] + np.sum(logs @ second * logs, axis=1) / 2
    log_rice += rng.normal(0, 0.16, rows) - np.abs(rng.normal(0, 0.44, rows))
    return pd.DataFrame(np.exp(np.c_[logs, log_rice]), columns=["area", "labor", "npk", "rice"])


def farm_panel(rng, farms, years):
    """Simulated farms whose half-normal inefficiency decays by 5% a year."""
    farm, year = np.divmod(np.arange(farms * years), years)
    u = np.abs(rng.normal(0, 0.25, farms))[farm] * np.exp(0.05 * (years - 1 - year))
    log_x = rng.normal(0, 0.5, len(farm))
    log_y = 1 + 0.6 * log_x + rng.normal(0, 0.15, len(farm)) - u
    return pd.DataFrame({"farm": farm, "year": year, "x": np.exp(log_x), "y": np.exp(log_y)})


def heterogeneous_farms(farms, years=10, seed=0):
    """Simulated farms with noise, a farm effect, and transient and persistent inefficiency."""
    rng = np.random.default_rng(seed)
    farm, year = np.divmod(np.arange(farms * years), years)
    lasting = rng.normal(0, 0.1, farms) - np.abs(rng.normal(0, 0.2, farms))
    passing = rng.normal(0, 0.1, len(farm)) - np.abs(rng.normal(0, 0.15, len(farm)))
    log_x = rng.normal(0, 0.4, farms)[farm] + rng.normal(0, 0.3, len(farm))
    log_y = 1 + 0.6 * log_x + lasting[farm] + passing
    return pd.DataFrame({"farm": farm, "year": year, "x": np.exp(log_x), "y": np.exp(log_y)})


def household_data(rows, seed=0):
    """Simulated budgets for six goods, their form and their share columns.

    The first two goods are close to perfect complements, so some households break negativity.
    """
    rng = np.random.default_rng(seed)
    prices, shares = [f"p{i}" for i in range(6)], [f"w{i}" for i in range(6)]
    form = pr.AlmostIdeal(prices, "x")
    truth = dict.fromkeys(form.coefficient_names, 0.0)
    truth |= {f"alpha:{price}": 1 / 6 for price in prices[:5]}
    truth |= {"beta:p0": -0.02, "beta:p2": 0.02, "gamma:p0:p0": 0.1, "gamma:p1:p1": 0.1}
    data = pd.DataFrame(np.exp(rng.normal(0, 0.15, (rows, 6))), columns=prices)
    data["x"] = np.exp(rng.normal(0, 0.4, rows))
    errors = rng.normal(0, 0.025, (rows, 6))
    fitted = form.bind(truth | {"gamma:p0:p1": -0.05}).shares(data).to_numpy()
    data[shares] = fitted + errors - errors.mean(axis=1, keepdims=True)
    return data, form, shares


def survey_data(rows, goods, traits, *, response=0.4, concentration=4, quadratic=False):
    """A simulated household survey, its form and its share columns.

    Shares are Dirichlet around a logit in prices, traits and spending, so no form is exactly true.
    Negativity fails for small shares, and more widely as the ``response`` to prices nears 1.
    """
    rng = np.random.default_rng(0)
    typical = rng.dirichlet(np.full(goods, concentration))
    logs, values = rng.normal(0, 0.25, (rows, goods)), rng.normal(size=(rows, traits))
    spending = rng.normal(0, 0.6, rows)
    tastes = values @ rng.normal(0, 0.05, (traits, goods))
    tastes += np.outer(spending, rng.normal(0, 0.2, goods))
    spent = rng.gamma(40 * typical * np.exp(response * logs + tastes))
    prices, shares = ([f"{letter}{i}" for i in range(goods)] for letter in "pw")
    shifters = [f"z{k}" for k in range(traits)]
    columns = np.hstack([np.exp(logs), spent / spent.sum(axis=1, keepdims=True), values])
    data = pd.DataFrame(columns, columns=prices + shares + shifters).assign(x=np.exp(spending))
    options = {"quadratic": True, "alpha0": -2.0} if quadratic else {}
    return data, pr.AlmostIdeal(prices, "x", shifters=shifters, **options), shares


def censored_survey_data(rows):
    """Simulated shares of six goods, cut at zero. Their latent system breaks negativity."""
    data, form, shares = survey_data(rows, 6, 4)
    rng = np.random.default_rng(1)
    typical = np.array([0.1, 0.1, 0.22, 0.09, 0.12, 0.37])
    gamma = np.diag(typical) - np.outer(typical, typical)
    gamma[:2, :2] += [[0.04, -0.04], [-0.04, 0.04]]
    means = typical + np.log(data[form.goods].to_numpy()) @ gamma * 0.7
    means += np.outer(np.log(data["x"]), [-0.04, -0.02, 0.02, -0.01, -0.01, 0.06])
    errors = rng.normal(size=(rows, 6)) * [0.15, 0.11, 0.18, 0.1, 0.11, 0.25]
    bought = np.maximum(means + errors - np.outer(errors.sum(axis=1), typical), 0)
    data[shares] = bought / bought.sum(axis=1, keepdims=True)
    return data, form, shares
