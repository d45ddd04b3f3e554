"""Simulated panels and surveys whose rows are dependent or weighted, for ``validity.py``.

Each design takes a generator. It gives a fit with no draws, and the true coefficients.
"""

from functools import partial

import numpy as np
import pandas as pd

import pymc_regularity as pr

FREE = {"region": None, "draws": 0}
FIRM_SIZES = {2: 0.25, 3: 0.25, 4: 0.2, 6: 0.15, 10: 0.1, 15: 0.05}  # years, and their odds


def unequal_firms(rng, count):
    """Each row's firm and year."""
    sizes = rng.choice(list(FIRM_SIZES), count, p=list(FIRM_SIZES.values()))
    return np.repeat(np.arange(count), sizes), np.concatenate([np.arange(size) for size in sizes])


def grouped(rng, groups, between, within, columns):
    """Normal columns with a part that each group shares."""
    shared = rng.normal(0, between, (groups.max() + 1, columns))[groups]
    return shared + rng.normal(0, within, shared.shape)


def persistent(rng, firms, years, rho, columns):
    """A stationary AR(1) of unit variance in each firm and column."""
    values = rng.normal(size=(firms, years, columns))
    for year in range(1, years):
        values[:, year] = rho * values[:, year - 1] + np.sqrt(1 - rho**2) * values[:, year]
    return values.reshape(-1, columns)


def translog(logs, log_output, errors, columns, trend=None, /, **options):
    """A translog fitted to a Cobb-Douglas with equal shares. The last error is that of cost."""
    inputs = logs.shape[1]
    prices, shares = ([f"{letter}{j}" for j in range(inputs)] for letter in "ps")
    data = pd.DataFrame(np.exp(logs), columns=prices).assign(y=np.exp(log_output), **columns)
    data["cost"] = np.exp(logs.mean(axis=1) + 0.9 * log_output + 0.05 * errors[:, -1])
    data[shares] = 1 / inputs + 0.01 * (errors[:, :-1] - errors[:, :-1].mean(axis=1, keepdims=True))
    form = pr.Translog(prices, "y", trend)
    fit = pr.fit(form, data, shares=shares, cost="cost", **FREE, **options)
    return fit, dict.fromkeys(prices, 1 / inputs) | {"y": 0.9}


def panel(rng, years, rho, *, firms, of_the_population, with_years=False, **options):
    """The effects are related to output. Their mean is zero in the population, or in the sample."""
    firm, year = np.divmod(np.arange(firms * years), years)
    effects = rng.normal(size=(firms, 4))
    effects -= 0 if of_the_population else effects.mean(axis=0)
    errors = persistent(rng, firms, years, rho, 4) + effects[firm]
    logs = grouped(rng, firm, 0.2, 0, 4) + 0.2 * persistent(rng, firms, years, 0.7, 4)
    if with_years:
        shocks = rng.normal(size=(years, 4))
        errors += (shocks - shocks.mean(axis=0))[year]
        logs += 0.1 * shocks[year]
    log_output = 2 * logs[:, 3] + 0.3 * effects[firm, 3]
    columns = {"firm": firm, "year": year}
    return translog(logs[:, :3], log_output, errors, columns, entity="firm", **options)


def firms_of_unequal_size(rng, count):
    firm, year = unequal_firms(rng, count)
    logs, log_output = grouped(rng, firm, 0.25, 0.1, 4), grouped(rng, firm, 1, 0.15, 1)[:, 0]
    errors = grouped(rng, firm, 0.6**0.5, 0.4**0.5, 5)
    return translog(logs, log_output, errors, {"firm": firm, "t": year}, "t", cluster="firm")


def one_series(rng, rho):
    logs, errors = rng.normal(0, 0.2, (50, 4)), persistent(rng, 1, 50, rho, 4)
    return translog(logs[:, :3], logs[:, 3], errors, {"t": range(50)}, time="t", errors="ar1")


def weighted_survey(rng):
    """600 households, with weights as uneven as a national survey's."""
    prices, shares = ["p0", "p1", "p2"], ["w0", "w1", "w2"]
    alpha, beta = np.array([0.4, 0.35, 0.25]), np.array([-0.04, 0.01, 0.03])
    logs, spending = rng.normal(0, 0.3, (600, 3)), rng.normal(0, 0.5, 600)
    drawn = rng.gamma(50 * (alpha + np.outer(spending - logs @ alpha, beta)))
    data = pd.DataFrame(np.exp(logs), columns=prices).assign(x=np.exp(spending))
    data[shares] = drawn / drawn.sum(axis=1, keepdims=True)
    data["expansion"] = rng.lognormal(6, 1, 600)
    form = pr.AlmostIdeal(prices, "x")
    fit = pr.fit(form, data, shares=shares, sampling_weights="expansion", **FREE)
    names = [f"{name}:{price}" for name in ("alpha", "beta") for price in prices]
    return fit, dict(zip(names, [*alpha, *beta], strict=True))


def annual_series(rng, goods, years):
    """An almost ideal system on so few rows that its peak is only a local one."""
    prices, shares = ([f"{letter}{j}" for j in range(goods)] for letter in "ps")
    logs, spending = (
        rng.normal(0, 0.05, (years, goods)).cumsum(axis=0),
        np.linspace(-0.4, 0.4, years),
    )
    beta, errors = np.linspace(-0.02, 0.02, goods), rng.normal(0, 0.002, (years, goods))
    data = pd.DataFrame(np.exp(logs), columns=prices).assign(x=np.exp(spending))
    data[shares] = 1 / goods + np.outer(spending - logs.mean(axis=1), beta)
    data[shares] += errors - errors.mean(axis=1, keepdims=True)
    fit = pr.fit(pr.AlmostIdeal(prices, "x"), data, shares=shares, **FREE)
    truth = {f"alpha:{price}": 1 / goods for price in prices}
    return fit, truth | {f"beta:{price}": b for price, b in zip(prices, beta, strict=True)}


def villages(rng, count, households, goods):
    """Shares alone, with prices that differ mostly between the villages."""
    village = np.repeat(np.arange(count), households)
    prices, shares = ([f"{letter}{j}" for j in range(goods)] for letter in "ps")
    errors = grouped(rng, village, 0.3**0.5, 0.7**0.5, goods)
    data = pd.DataFrame(np.exp(grouped(rng, village, 0.25, 0.1, goods)), columns=prices)
    data[shares] = 1 / goods + 0.005 * (errors - errors.mean(axis=1, keepdims=True))
    data["village"] = village
    fit = pr.fit(pr.Translog(prices), data, shares=shares, cluster="village", **FREE)
    return fit, dict.fromkeys(prices, 1 / goods)


def frontier(rng, **options):
    """100 farms by 5 years. A farm's noise persists, and its inefficiency is new each year."""
    farm = np.repeat(np.arange(100), 5)
    logs = grouped(rng, farm, 0.4, 0.2, 2)
    errors = grouped(rng, farm, 0.08, 0.06, 1)[:, 0] - np.abs(rng.normal(0, 0.25, 500))
    data = pd.DataFrame(np.exp(logs), columns=["p0", "p1"])
    data = data.assign(y=np.exp(1 + 0.4 * logs.sum(axis=1) + errors), farm=farm)
    data["expansion"] = rng.lognormal(6, 0.6, 100)[farm]
    form = pr.CobbDouglasProduction(["p0", "p1"], "y")
    fit = pr.fit_frontier(form, data, errors="half-normal", cluster="farm", **FREE | options)
    return fit, {"intercept": 1, "p0": 0.4, "p1": 0.4}


_CLUSTERED = {"years": 10, "rho": 0.8, "firms": 60, "errors": "clustered"}
_SERIAL = {"of_the_population": False, "effects": "fixed", "errors": "ar1", "time": "year"}
DEPENDENT_DESIGNS = {
    "fixed effects, clustered, no time": partial(
        panel, of_the_population=True, effects="fixed", **_CLUSTERED
    ),
    "two-way effects, clustered": partial(
        panel, of_the_population=True, with_years=True, effects="two-way", time="year", **_CLUSTERED
    ),
    "fixed effects, AR(1), 200 by 4, rho 0.7": partial(
        panel, firms=200, years=4, rho=0.7, **_SERIAL
    ),
    "fixed effects, AR(1), 100 by 5, rho 0.95": partial(
        panel, firms=100, years=5, rho=0.95, **_SERIAL
    ),
    "survey weights": weighted_survey,
    "40 firms of unequal size": partial(firms_of_unequal_size, count=40),
    "80 clusters, 104 coefficients": partial(villages, count=80, households=8, goods=14),
    "12 clusters, 5 coefficients": partial(villages, count=12, households=20, goods=3),
    "12 firms, 21 coefficients": partial(firms_of_unequal_size, count=12),
    "one series, rho 0.8": partial(one_series, rho=0.8),
    "one series, rho 0.98": partial(one_series, rho=0.98),
    "8 goods, 25 years": partial(annual_series, goods=8, years=25),
    "frontier, clustered": frontier,
    "frontier, clustered and weighted": partial(frontier, sampling_weights="expansion"),
    "the same, with draws": partial(
        frontier,
        sampling_weights="expansion",
        **{"draws": 300, "tune": 200, "chains": 1, "cores": 1, "random_seed": 0},
        **{"progressbar": False, "compute_convergence_checks": False},
    ),
}


def kind_of(coefficient):
    """Such as "price:output", or "alpha"."""
    parts = coefficient.split(":")
    if parts[0] in ("alpha", "beta", "gamma"):
        return parts[0]
    return ":".join("p" if part[1:].isdigit() else part for part in parts)


def rejects_with_unequal_firms(seed):
    """The 5% test with 40 firms and 30 coefficients, of a truth on a face of the regular set."""
    rng = np.random.default_rng(seed)
    firm, year = unequal_firms(rng, 40)
    prices, quantities = list("abcd"), ["xa", "xb", "xc", "xd"]
    data = pd.DataFrame(np.exp(grouped(rng, firm, 0.25, 0.1, 5)), columns=[*prices, "y"])
    data = data.assign(firm=firm, t=year)
    form = pr.GeneralizedLeontief(prices, "y", "t")
    truth = {f"{price}:{price}:y": 1.0 for price in prices} | {
        "a:b:y": 0.3,
        "a:c:y": 0.2,
        "b:c:y": 0.1,
    }
    technology = form.bind(dict.fromkeys(form.coefficient_names, 0.0) | truth)
    errors = 0.03 * data[["y"]].to_numpy() * grouped(rng, firm, 0.6**0.5, 0.4**0.5, 4)
    data[quantities] = technology.demands(data).to_numpy() + errors
    fit = pr.fit(form, data, quantities=quantities, cluster="firm", **FREE)
    test = fit.test(pr.Points(data), "concave_prices", replications=19, random_seed=seed)
    return test.p_value <= 0.05
