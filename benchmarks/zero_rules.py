"""What each choice of conditions does to a good that is often not bought. All is simulated."""

import numpy as np
import pandas as pd

import pymc_regularity as pr

GOODS, SHARES = ["a", "b", "c"], ["wa", "wb", "wc"]
ROOT = np.array([[0.12, 0.0], [-0.05, 0.15]])  # of the latent errors' covariance
FORM = pr.AlmostIdeal(GOODS, "x")
CENTRE = dict.fromkeys([*GOODS, "x"], 1.0)
# The first good's intercept and its own price coefficient
RARE_GOODS = {"elastic": (0.03, -0.05), "inelastic": (0.03, 0.07), "rare": (-0.08, 0.04)}
RULES = ("no conditions", "the usual two", "shares of all rows", "shares of buyers")


def _shares(good, logs, noise):
    """As they are seen, at these logs of the prices and expenditure."""
    alpha, gamma = np.array([good[0], 0.4]), np.array([[1, -0.5], [-0.5, 0]]) * good[1]
    gamma[1, 1] = 0.05
    prices = logs[:, :2] - logs[:, 2:3]
    real = logs[:, 3] - logs[:, 2] - ((alpha + prices @ gamma / 2) * prices).sum(axis=1)
    latent = alpha + prices @ gamma + np.outer(real, [0.04, -0.03]) + noise @ ROOT.T
    bought = np.maximum(np.column_stack([latent, 1 - latent.sum(axis=1)]), 0)
    return bought / bought.sum(axis=1, keepdims=True)


def true_elasticity(good):
    """The first good's own Hicksian one at the centre, of its expected demand."""
    noise = np.random.default_rng(0).normal(size=(2_000_000, 2))
    share = _shares(good, np.zeros((1, 4)), noise)[:, 0].mean()
    compensated = 1e-3 * np.array([[1, 0, 0, share]])
    above, below = (_shares(good, sign * compensated, noise)[:, 0].mean() for sign in (1, -1))
    return (above - below) / 2e-3 / share + share - 1


def intervals_by_rule(good, seed):
    """For each of ``RULES``: that elasticity's mean, the ends of its interval, and the zeros."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, [0.25, 0.25, 0.25, 0.5], (500, 4))
    data = pd.DataFrame(np.exp(logs), columns=[*GOODS, "x"])
    data[SHARES] = _shares(good, logs, rng.normal(size=(500, 2)))
    sampled = {"region": pr.Points(data), "draws": 400, "tune": 100, "chains": 1, "cores": 1}
    sampled |= {"progressbar": False, "compute_convergence_checks": False, "random_seed": seed}
    choices = [
        (FORM, {"region": None, "draws": 0}),
        (FORM, sampled | {"conditions": ["monotone_prices", "concave_prices"]}),
        (FORM.at_shares(data[SHARES].mean().to_numpy()), sampled),
        (FORM, sampled),
    ]
    fits = (pr.fit(form, data, shares=SHARES, zeros="censored", **o) for form, o in choices)
    rows = (fit.elasticity_table(CENTRE, "hicksian").iloc[0] for fit in fits)
    zeros = (data[SHARES[0]] == 0).mean()
    return [[*row[["mean", "lower", "upper"]], zeros] for row in rows]
