"""Frontiers with firm effects, in plain SciPy: simulated panels, and their integrals."""

import numpy as np
import pandas as pd
from scipy import stats

SCALES = {"sigma_u": 0.25, "sigma_v": 0.1, "sigma_w": 0.1, "sigma_h": 0.35}


def simulated_panel(firms=60, years=5, seed=0, errors="half-normal", **scales):
    """Simulated output, with the true parts beside it. The first rows of some firms are missing."""
    rng, scales = np.random.default_rng(seed), SCALES | scales
    law = stats.expon if errors == "exponential" else stats.halfnorm
    firm, year = np.divmod(np.arange(firms * years), years)
    data = pd.DataFrame({"firm": firm, "year": year, "z": rng.normal(size=len(firm))})
    data["x"] = rng.normal(size=firms)[firm] + rng.normal(size=len(firm))
    data["u"] = scales["sigma_u"] * law.rvs(size=len(firm), random_state=rng)
    data["h"] = scales["sigma_h"] * law.rvs(size=firms, random_state=rng)[firm]
    data["w"] = scales["sigma_w"] * rng.normal(size=firms)[firm]
    noise = scales["sigma_v"] * rng.normal(size=len(firm))
    data["ln_y"] = 1 + 0.5 * data["x"] + data["w"] + noise - data["u"] - data["h"]
    return data[(year > 0) | (firm % 3 > 0)].sample(frac=1, random_state=rng)


def log_composed(x, noise, scale, errors="half-normal"):
    """The log density of normal noise plus an inefficiency."""
    if np.all(scale == 0):
        return stats.norm.logpdf(x, scale=noise)
    if errors == "exponential":
        return stats.exponnorm.logpdf(x, scale / noise, scale=noise)
    return stats.skewnorm.logpdf(x, scale / noise, scale=np.hypot(noise, scale))


def effect_grid(e, sigma_u, sigma_v, sigma_w=None, sigma_h=0.0, errors="half-normal", size=40_001):
    """For one firm's errors: a fine grid of effects, their probabilities, and the log likelihood.

    With no ``sigma_w`` the effect is fixed.
    """
    reach = 24 * np.max(np.hypot(sigma_u, sigma_v))
    grid = np.linspace(min(e.min() - reach, -reach / 3), max(e.max(), 0) + reach / 3, size)
    logs = log_composed(e - grid[:, None], sigma_v, sigma_u, errors).sum(axis=1)
    logs += np.log(len(e)) if sigma_w is None else log_composed(grid, sigma_w, sigma_h, errors)
    weights = np.exp(logs - logs.max())
    return grid, weights / weights.sum(), logs.max() + np.log(weights.sum() * (grid[1] - grid[0]))


def log_likelihood(data, intercept, slope, *scales, errors="half-normal"):
    e = intercept + slope * data["x"] - data["ln_y"]
    groups = e.groupby(data["firm"])
    return sum(effect_grid(g.to_numpy(), *scales, errors=errors, size=801)[2] for _, g in groups)


def simulated_given(e, sigma_u, sigma_v, sigma_w, sigma_h, rng, errors="half-normal"):
    """Draws of a firm's u and h from their own laws, with the weights that its errors give them.

    Given those, the errors are jointly normal, so this uses no formula for a score.
    """
    law = stats.expon if errors == "exponential" else stats.halfnorm
    u = sigma_u * law.rvs(size=(400_000, len(e)), random_state=rng)
    h = sigma_h * law.rvs(size=400_000, random_state=rng)
    normal = stats.multivariate_normal(e, sigma_v**2 * np.eye(len(e)) + sigma_w**2)
    weights = normal.pdf(u + h[:, None])
    return u, h, weights / weights.sum()
