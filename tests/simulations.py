"""Simulated data with known truths, written in NumPy alone."""

import numpy as np
import pandas as pd

PANEL_COLUMNS = {"quantities": ["xa", "xb", "xc"]}
LEONTIEF_TRUTH = np.array([1.0, 0.3, 0.2, 1.0, 0.1, 1.0])  # aa, ab, ac, bb, bc, cc


def leontief_design(prices):
    """Row, input, coefficient: a generalized Leontief's demands are this times its coefficients."""
    prices = np.asarray(prices)
    pairs = list(zip(*np.triu_indices(prices.shape[1]), strict=True))
    design = np.zeros((*prices.shape, len(pairs)))
    for k, (i, j) in enumerate(pairs):
        design[:, i, k] = np.sqrt(prices[:, j] / prices[:, i])
        design[:, j, k] = np.sqrt(prices[:, i] / prices[:, j])
    return design


def leontief_panel(rng, firms=30, years=6, rho=0.0, effects=0.0, keep=1.0):
    firm, year = np.divmod(np.arange(firms * years), years)
    prices = np.exp(rng.normal(0, 0.2, (firms, 3))[firm] + rng.normal(0, 0.2, (len(firm), 3)))
    errors = rng.multivariate_normal(np.zeros(3), 0.05**2 * (0.7 * np.eye(3) + 0.3), len(firm))
    for row in range(len(firm)):
        if year[row]:
            errors[row] = rho * errors[row - 1] + np.sqrt(1 - rho**2) * errors[row]
    errors += rng.normal(0, effects, (firms, 3))[firm]
    quantities = leontief_design(prices) @ LEONTIEF_TRUTH + errors
    data = pd.DataFrame(np.c_[prices, quantities], columns=[*"abc", "xa", "xb", "xc"])
    data = data.assign(firm=[f"firm {i}" for i in firm], year=2000 + year)
    return data[rng.random(len(data)) < keep]


def two_inputs(rng, rows=30, cross=-0.02, unit=1.0):
    """Prices and demands of a two-input Leontief, which is concave just when ``cross >= 0``."""
    prices = np.exp(rng.normal(0, 0.3, (rows, 2)))
    demands = leontief_design(prices) @ [1, cross, 1] + rng.normal(0, 0.1, (rows, 2))
    return pd.DataFrame(np.c_[prices, unit * demands], columns=["p1", "p2", "x1", "x2"])


def frontier_panel(rng, farms=60, years=5, eta=0.0, age_effect=0.0):
    """``log y = 1 + 0.6 log x + v - u``, with sigma_v 0.1 and, at age 0, sigma_u 0.3."""
    farm, year = np.divmod(np.arange(farms * years), years)
    age = rng.normal(size=farms)[farm]
    u = np.abs(rng.normal(size=farms))[farm] * 0.3 * np.exp(age_effect * age / 2)
    u *= np.exp(-eta * (year - year.max()))
    x = np.exp(rng.normal(0, 0.5, len(farm)))
    y = np.exp(1 + 0.6 * np.log(x) + rng.normal(0, 0.1, len(farm)) - u)
    return pd.DataFrame({"farm": farm, "year": year, "age": age, "x": x, "y": y, "u": u})


def two_good_shares(theta, log_price, log_x):
    """An almost ideal system's first share and Slutsky term, when the second price is 1."""
    alpha, beta, gamma = (theta[..., k, None] for k in range(3))
    real = log_x - alpha * log_price - gamma * log_price**2 / 2
    share = alpha + gamma * log_price + beta * real
    return share, gamma + beta**2 * real + share**2 - share


def weighted_means(draws, log_weights):
    """Importance sampling's means, and their standard errors."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    means = weights @ draws
    return means, np.sqrt(weights**2 @ (draws - means) ** 2)


def centred_dummies(panel, effects, weights=None):
    """For all firms but one, and then all years but one. Each sums to zero over the rows."""
    columns = {None: [], "fixed": ["firm"], "two-way": ["firm", "year"]}[effects]
    dummies = [pd.get_dummies(panel[name], dtype=float, drop_first=True) for name in columns]
    values = np.hstack([np.zeros((len(panel), 0)), *dummies])
    return values - np.average(values, 0, weights) if columns else values
