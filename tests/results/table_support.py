"""Simulated panels for the tests of a fit's tables, and slopes by finite differences."""

from functools import cache

import numpy as np
import pandas as pd

import pymc_regularity as pr

GOODS = list("abc")
QUANTITIES, SHARES = ["xa", "xb", "xc"], ["sa", "sb", "sc"]
FIRMS, YEARS = 12, 6
FORMS = {
    "translog": pr.Translog(GOODS, "y", "t", fixed=["k"], shifters=["zone"]),
    "leontief": pr.GeneralizedLeontief(GOODS, "y", "t"),
    "quadratic profit": pr.NormalizedQuadraticProfit(
        ["a"], ["b", "c"], trend="t", fixed=["k"], weights=[20, 3, 2]
    ),
    "translog profit": pr.TranslogProfit(["a"], ["b", "c"], trend="t", fixed=["k"]),
    "demand": pr.AlmostIdeal(GOODS, "spent", quadratic=True, shifters=["zone", "t"]),
}


def panel(seed=0, profit=False):
    """Firms of unequal size, each with its own mix of three goods. ``n`` is a survey's weight."""
    rng = np.random.default_rng(seed)
    firm, t = np.divmod(np.arange(FIRMS * YEARS), YEARS)
    prices = rng.lognormal(0, 0.25, (len(t), 3))
    y, k = rng.lognormal(0, 0.3, (2, len(t)))
    mix = rng.lognormal(0, 0.1, (FIRMS, 3))[firm] * rng.lognormal(0, 0.02, (len(t), 3))
    index = prices.prod(axis=1, keepdims=True) ** (1 / 3)
    quantities = mix * np.sqrt(index / prices) * y[:, None] ** [0.7, 0.9, 1.1] * [4, 3, 2]
    if profit:
        quantities = mix * [20, 3, 2] * (prices[:, :1] / index) ** 0.5 * k[:, None] ** 0.6
    quantities *= np.exp(-0.02 * t)[:, None]
    spent = (prices * quantities).sum(axis=1)
    shares = prices * quantities / spent[:, None]
    data = pd.DataFrame(np.c_[prices, quantities, shares], columns=GOODS + QUANTITIES + SHARES)
    zone = rng.choice(["north", "south"], len(t))
    n = rng.uniform(50, 150, len(t)) * np.where(zone == "south", 4, 1)
    return data.assign(y=y, k=k, t=t, firm=firm, spent=spent, zone=zone, n=n)


@cache
def fitted(name, effects=None):
    """The data and the fit, with no draws, of one of the ``FORMS``."""
    data = panel(profit="profit" in name)
    options = {"entity": "firm", "effects": effects, "region": None, "draws": 0}
    return data, pr.fit(FORMS[name], data, quantities=QUANTITIES, **options)


def with_sampling_weights(name):
    data = panel()
    fit = pr.fit(
        FORMS[name], data, quantities=QUANTITIES, sampling_weights="n", region=None, draws=0
    )
    return data, fit


def quantities_of(technology, rows):
    """Row, good; all positive."""
    supplies = [technology.supplies(rows)] if hasattr(technology, "supplies") else []
    return np.hstack([*supplies, technology.demands(rows)])


def log_slope(function, rows, columns, step=1e-5):
    """Of ``function(rows)``, when the columns of every row rise in proportion."""
    up, down = (rows.assign(**{c: rows[c] * np.exp(h) for c in columns}) for h in (step, -step))
    return np.log(function(up) / function(down)) / (2 * step)


def price_slopes(function, rows):
    """Quantity, price."""
    return np.column_stack([log_slope(function, rows, [price]) for price in GOODS])


def trend_slope(function, rows, step=1e-5):
    later, earlier = (function(rows.assign(t=rows["t"] + h)) for h in (step, -step))
    return np.log(later / earlier) / (2 * step)


def assert_means(table, expected):
    np.testing.assert_allclose(table.iloc[:, 0], np.ravel(expected), rtol=1e-5, atol=1e-7)
