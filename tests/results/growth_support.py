"""Simulated panels with a trend, and their productivity growth in plain NumPy and pandas."""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import pymc_regularity as pr

PRICES, QUANTITIES = ["w", "r", "e"], ["xw", "xr", "xe"]
PANEL = {"entity": "firm", "time": "year"}
FREE = {"region": None, "draws": 0}
STEP = 1e-4

FRONTIERS = {
    "production": pr.TranslogProduction(["a", "b"], "y", "t", neutral_trend=False, shifters=["z"]),
    "cost": pr.Translog(PRICES, ["a", "b"], "t"),
    "input distance": pr.TranslogInputDistance(["x1", "x2"], ["a", "b"], "t", neutral_trend=False),
    "output distance": pr.TranslogOutputDistance(["a", "b"], ["y1", "y2"], "t", shifters=["zone"]),
}


def simulate(firms=40, years=5, seed=0):
    """Unbalanced and shuffled. Firm 0 is seen once, and firm 1 misses two years in a row."""
    rng = np.random.default_rng(seed)
    firm, t = np.divmod(np.arange(firms * years), years)
    n = len(t)
    data = pd.DataFrame({"firm": firm, "t": t + 1, "year": 2001 + t, "z": rng.normal(size=n)})
    data["zone"] = rng.choice(["north", "south"], n)
    data["n"] = rng.uniform(1, 4, n)
    a, b, k, mix, *prices = rng.normal(0, 0.4, (7, n))
    error = rng.normal(0, 0.06, n) - np.abs(rng.normal(0, 0.2, n))
    size = 0.5 * a + 0.3 * b + 0.05 * a * b + 0.02 * t + 0.01 * a * t
    made = size + 0.05 * data["z"] + error
    needed = size - 0.05 * t - error
    cost = needed + np.array([0.5, 0.3, 0.2]) @ prices
    logs = {"a": a, "b": b, "k": k, "y": made, "y1": made + mix / 2, "y2": made - mix / 2}
    logs |= {"x1": needed + mix / 2, "x2": needed - mix / 2, "cost": cost}
    data = data.assign(
        **{c: np.exp(v) for c, v in (logs | dict(zip(PRICES, prices, strict=True))).items()}
    )
    shares = np.array([0.5, 0.3, 0.2]) * np.exp(rng.normal(0, 0.05, (n, 3)))
    shares /= shares.sum(axis=1, keepdims=True)
    data["variable"] = data["cost"] * np.exp(-0.2 * k)
    data[QUANTITIES] = shares * data[["cost"]].to_numpy() / data[PRICES].to_numpy()
    lost = (rng.random(n) < 0.1) & (firm > 1)
    lost |= ((firm == 0) & (t > 0)) | ((firm == 1) & np.isin(t, [1, 2]))
    return data[~lost].sample(frac=1, random_state=seed)


def quietly(call, *arguments, **options):
    """For fits whose own warnings are not what is tested."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.RegularityWarning)
        return call(*arguments, **options)


def fit_frontier(kind, data, **options):
    defaults = FREE | PANEL | {"errors": "half-normal"}
    defaults |= {"cost": "cost"} if kind == "cost" else {}
    return quietly(pr.fit_frontier, FRONTIERS[kind], data, **defaults | options)


def fit_system(form, data, **options):
    return quietly(pr.fit, form, data, **FREE | PANEL | {"quantities": QUANTITIES} | options)


class ByHand:
    """Differences and means of consecutive rows, and slopes from a function's values alone."""

    def __init__(self, data, function):
        self.data = data.sort_values(["firm", "year"])
        self.follows = self.data["firm"].diff().eq(0).to_numpy()
        self.function = function
        self.logs = self._logs_at(self.data)

    def _logs_at(self, rows):
        return np.log(self.function(rows).to_numpy())

    def change(self, values):
        return np.diff(np.asarray(values, dtype=float))[..., self.follows[1:]]

    def middle(self, values):
        values = np.asarray(values, dtype=float)
        return (values[..., 1:] + values[..., :-1])[..., self.follows[1:]] / 2

    def growth(self, column):
        return self.change(np.log(self.data[column]))

    def slope(self, column, in_logs=True):
        old = self.data[column]
        up, down = (old * np.exp(h) if in_logs else old + h for h in (STEP, -STEP))
        above, below = (self._logs_at(self.data.assign(**{column: x})) for x in (up, down))
        return (above - below) / (2 * STEP)

    def index(self, weights):
        """Tornqvist's, from each column's weight by row."""
        return sum(self.middle(w) * self.growth(column) for column, w in weights.items())

    def shift(self, column):
        return self.middle(self.slope(column, in_logs=False)) * self.change(self.data[column])

    def elasticities(self, columns, sign=1):
        return {column: sign * self.slope(column) for column in columns}

    def observed_shares(self):
        spending = self.data[PRICES].to_numpy() * self.data[QUANTITIES].to_numpy()
        return dict(zip(PRICES, (spending / spending.sum(axis=1, keepdims=True)).T, strict=True))


def as_shares(elasticities):
    return {column: e / sum(elasticities.values()) for column, e in elasticities.items()}


def half_normal_given(excess, sigma_u, sigma_v):
    """The mean and the variance of ``u``, given ``u`` plus noise: those of a cut normal."""
    variance = sigma_u**2 + sigma_v**2
    centre, spread = excess * sigma_u**2 / variance, sigma_u * sigma_v / np.sqrt(variance)
    lift = spread * norm.pdf(centre / spread) / norm.cdf(centre / spread)
    return centre + lift, spread**2 - lift * (centre + lift)


def frontier_by_hand(kind, data, technology, sigma_u, sigma_v):
    """Each part by any draws and pair; and the variance of each row's inefficiency."""
    name = {"production": "output", "cost": "cost"}.get(kind, "distance")
    hand = ByHand(data, getattr(technology, name))
    sign = 1 if kind in ("production", "input distance") else -1
    parts = {"technical": sign * hand.shift("t")}
    if kind in ("production", "output distance"):
        inputs = hand.elasticities("ab", sign)
        used = hand.index(as_shares(inputs))
        parts["scale"] = hand.index(inputs) - used
        outputs = hand.elasticities(["y1", "y2"]) if sign < 0 else {"y": np.ones(len(data))}
        made = hand.index(outputs)
    else:
        outputs = hand.elasticities("ab", -sign)
        made = hand.index(as_shares(outputs))
        parts["scale"] = made - hand.index(outputs)
        if kind == "cost":
            used = hand.growth("cost") - hand.index(hand.elasticities(PRICES))
        else:
            used = hand.index(hand.elasticities(["x1", "x2"]))
    observed = {"production": "y", "cost": "cost"}.get(kind)
    error = (np.log(hand.data[observed].to_numpy()) if observed else 0) - hand.logs
    u, variance = half_normal_given(-sign * error, sigma_u, sigma_v)
    parts["efficiency"] = -hand.change(u)
    parts["noise"] = hand.change(sign * error + u)
    if kind == "production":
        parts["shifters"] = hand.shift("z")
    return parts | {"total": made - used}, variance, hand
