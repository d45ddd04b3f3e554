"""What each choice of conditions does to a good that is often not bought. All is simulated."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests" / "economics"))

import censored_support as plain
import numpy as np
import pandas as pd

import pymc_regularity as pr

FORM = pr.AlmostIdeal(plain.GOODS, "x")
CENTRE = dict.fromkeys([*plain.GOODS, "x"], 1.0)
# The first good's intercept and its own price coefficient
RARE_GOODS = {"elastic": (0.03, -0.05), "inelastic": (0.03, 0.07), "rare": (-0.08, 0.04)}
RULES = ("no conditions", "the usual two", "shares of all rows", "shares of buyers")


def _coefficients(alpha, gamma):
    return np.array([alpha, 0.4, 0.04, -0.03, gamma, -gamma / 2, 0.05])


def true_elasticity(alpha, gamma):
    """The first good's own Hicksian one at the centre, of its expected demand."""
    theta, logs = _coefficients(alpha, gamma), np.zeros((1, 4))
    slopes = plain.slopes_of(lambda z: np.log(plain.quantities(theta, plain.ROOT, z)), logs)[0, 0]
    shares = plain.expected_shares(plain.latent_means(theta, logs), plain.ROOT)
    return slopes[0] + slopes[3] * shares[0, 0]


def intervals_by_rule(good, seed):
    """For each of ``RULES``: that elasticity's mean, the ends of its interval, and the zeros."""
    logs = np.random.default_rng([seed, 0]).normal(0, [0.25, 0.25, 0.25, 0.5], (500, 4))
    data = pd.DataFrame(np.exp(logs), columns=[*plain.GOODS, "x"])
    errors = plain.errors_of(plain.ROOT, 500, [seed, 1])
    data[plain.COLUMNS] = plain.seen(plain.latent_means(_coefficients(*good), logs) + errors)
    sampled = {"region": pr.Points(data), "draws": 400, "tune": 100, "chains": 1, "cores": 1}
    sampled |= {"progressbar": False, "compute_convergence_checks": False, "random_seed": seed}
    choices = [
        (FORM, {"region": None, "draws": 0}),
        (FORM, sampled | {"conditions": ["monotone_prices", "concave_prices"]}),
        (FORM.at_shares(data[plain.COLUMNS].mean().to_numpy()), sampled),
        (FORM, sampled),
    ]
    fits = (pr.fit(form, data, shares=plain.COLUMNS, zeros="censored", **o) for form, o in choices)
    rows = (fit.elasticity_table(CENTRE, "hicksian").iloc[0] for fit in fits)
    zeros = (data[plain.COLUMNS[0]] == 0).mean()
    return [[*row[["mean", "lower", "upper"]], zeros] for row in rows]
