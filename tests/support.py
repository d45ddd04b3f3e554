"""Data, forms and independent checks that the tests share."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytensor.tensor as pt

import pymc_regularity as pr

TESTS = Path(__file__).parent
KLEM = pr.datasets.load("klem")
PRICES, QUANTITIES = ["pK", "pL", "pE", "pM"], ["xK", "xL", "xE", "xM"]
PRICE_CONDITIONS = ["monotone_prices", "concave_prices"]
GL = pr.GeneralizedLeontief(PRICES, output="y", trend="t")
QUICK = {"random_seed": 1, "progressbar": False, "cores": 1}


class BoxCox(pr.CostForm):
    """A user's form that is not linear in its coefficients."""

    coefficient_names = ("first", "second", "cross", "power")

    def cost(self, beta, x):
        p, q = x.prices[0], x.prices[1]
        unit = beta[0] * p + beta[1] * q + beta[2] * pt.sqrt(p * q)
        return unit * x.outputs[0] ** beta[3]


class Roots(pr.CostForm):
    """A user's form that is linear in them: a generalized Leontief, written with a dot product."""

    coefficient_names = ("a", "b", "c", "ab", "ac", "bc")

    def cost(self, beta, x):
        a, b, c = (x.prices[i] for i in range(3))
        return pt.dot(beta, pt.stack([a, b, c, (a * b) ** 0.5, (a * c) ** 0.5, (b * c) ** 0.5]))


def fit_klem(region, form=GL, data=KLEM, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.RegionWarning)
        return pr.fit(form, data, quantities=QUANTITIES, region=region, **options)


def klem_box(low, high, pinned=False):
    others = {v: KLEM[v][0] if pinned else (KLEM[v].min(), KLEM[v].max()) for v in "yt"}
    return pr.Box(dict.fromkeys(PRICES, (low, high)) | others)


def random_points(form, count, rng, low=0.5, high=2.0):
    return pd.DataFrame(
        rng.uniform(low, high, (count, len(form.variables))), columns=form.variables
    )


def assert_mean(draws, expected, slack=0.0):
    """The mean of (chain, draw) values is within 4.5 Monte Carlo errors, plus the target's own."""
    draws = np.asarray(draws, dtype=float)
    error = float(np.squeeze(az.mcse(draws)))
    assert error < 0.12 * draws.std(), "too few effective draws to tell"
    assert abs(draws.mean() - expected) < 4.5 * error + slack, (draws.mean(), expected, error)


def assert_same_mean(first, second):
    assert_mean(first, float(np.mean(second)), 4.5 * float(np.squeeze(az.mcse(np.asarray(second)))))


def differences(function, frame, columns, step=1e-3):
    """Central differences by log columns: z_i df/dz_i, and z_i z_j d2f/dz_i dz_j, on last axes."""

    def at(*moves):
        moved = frame.astype(float)
        for column, sign in moves:
            moved[column] = moved[column] + sign * step * frame[column]
        return np.asarray(function(moved))

    first = np.stack([(at((c, 1)) - at((c, -1))) / (2 * step) for c in columns], axis=-1)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    second = [
        [sum(a * b * at((c, a), (d, b)) for a, b in signs) / (4 * step**2) for d in columns]
        for c in columns
    ]
    return first, np.moveaxis(np.array(second), (0, 1), (-2, -1))


def diewert_wales_cost(betas, frame):
    """The KLEM cost function written out in NumPy: draw, point."""
    p, y, t = frame[PRICES].to_numpy(), frame[["y"]].to_numpy(), frame[["t"]].to_numpy()
    i, j = np.triu_indices(4)
    cross = np.where(i == j, 1, 2) * np.sqrt(p[:, i] * p[:, j]) * y
    return betas @ np.hstack([cross, p, p * y * t, p * t, p * y * y, p * y * t * t]).T


def simulated_translog(rows, rng, curvature=0.0, noise=0.01):
    """Three inputs with equal shares at the centre, where Allen elasticities are 1 - curvature."""
    log_p, log_y = rng.normal(0, 0.1, (rows, 3)), rng.normal(0, 0.5, rows)
    second = curvature * (np.eye(3) / 3 - 1 / 9)
    errors = rng.normal(0, noise, (rows, 3))
    shares = 1 / 3 + log_p @ second + errors - errors.mean(axis=1, keepdims=True)
    log_cost = log_p.mean(axis=1) + 0.5 * np.sum(log_p @ second * log_p, axis=1) + 0.9 * log_y
    values = [np.exp(log_p), shares, np.exp(log_y), np.exp(log_cost + rng.normal(0, 0.03, rows))]
    return pd.DataFrame(np.column_stack(values), columns=[*"abc", "sa", "sb", "sc", "y", "cost"])


SHARE_COLUMNS = {"shares": ["sa", "sb", "sc"], "cost": "cost"}
