"""Simulated economies: for each form, a truth and the columns that it would give.

Each is a panel of ``firm`` and ``year``, with a text column ``zone`` and a ``weight``. A firm
has an ``age``, a ``state`` and a sampling weight, ``expansion``.
Noise is drawn here in NumPy, never by the likelihood under test.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import stats

import pymc_regularity as pr

RHO = 0.6
SIGMA_U, MU, ETA, GAMMA = 0.25, 0.2, 0.1, 0.25
SIGMA_W, SIGMA_H = 0.1, 0.35


class Diewert(pr.CostForm):
    """A form of a user's own."""

    coefficient_names = ("first", "second", "third", "all")

    def cost(self, beta, x):
        return pt.dot(beta[:3], x.prices) + beta[3] * x.prices.prod() ** (1 / 3)


@dataclass(frozen=True, eq=False)
class Economy:
    """``build(goods, shifters)`` makes the form; ``observe(technology, data, noise)``, columns."""

    build: Callable
    truth: dict  # well inside the regular set; coefficients that it leaves out are zero
    observe: Callable
    goods: str = "abc"
    observed_as: str = "quantities"  # the argument that names the columns
    nests: str | None = None  # an economy whose form is a special case of this one's
    sign: float = 0.0  # of a frontier's inefficiency in its response
    other_truths: dict = field(default_factory=dict)  # changes to the truth, by name


def _persistent(shocks, persistence):
    """A stationary AR(1) along the second axis, with the shocks' variance."""
    for year in range(1, shocks.shape[1]):
        shocks[:, year] *= np.sqrt(1 - persistence**2)
        shocks[:, year] += persistence * shocks[:, year - 1]
    return shocks.reshape(-1, shocks.shape[2])


def regressors(rng, firms, years):
    """Positive columns persist within a firm, which is what makes dependent errors matter."""
    logs = _persistent(rng.normal(0, 0.2, (firms, years, 5)), 0.7)
    data = pd.DataFrame(np.exp(logs), columns=[*"abcyz"])
    firm, year = np.divmod(np.arange(len(data)), years)
    return data.assign(
        firm=firm,
        year=2000 + year,
        zone=rng.choice(["north", "south", "west"], len(data)),
        weight=rng.uniform(0.5, 2, len(data)),
        age=rng.normal(size=firms)[firm],
        state=firm // 2,
        expansion=100.0 * (2 + firm % 3),
    )


def system_noise(rng, data, options):
    """Four columns of errors whose innovations have about unit variance."""
    firms = data["firm"].nunique()
    covariance = 0.7 * np.eye(4) + 0.3
    shocks = rng.multivariate_normal(np.zeros(4), covariance, (firms, len(data) // firms))
    errors = _persistent(shocks, RHO if options["errors"] in ("ar1", "clustered") else 0.0)
    if options["errors"] == "robust":
        errors *= data[["z"]].to_numpy()
    weights = data["weight"].to_numpy() if options.get("weights") else np.ones(len(data))
    errors /= np.sqrt(weights)[:, None]
    constants = rng.normal(size=(firms, 4))[data["firm"]]
    if options.get("effects"):  # the truth is the average firm's
        if options.get("sampling_weights"):
            weights = weights * data["expansion"].to_numpy()
        return errors + 2 * (constants - np.average(constants, 0, weights))
    return errors + (constants if options["errors"] == "clustered" else 0.0)


def with_endogenous_price(data, noise, other_noise):
    """The price b moves with the errors too. ``freight`` is what moved it before."""
    moves = 0.05 * (noise[:, 0] - noise[:, 1] + other_noise[:, 0])
    return data.assign(freight=np.log(data["b"]), b=data["b"] * np.exp(moves))


def censored(observe, technology, data, noise):
    """With so much noise that about one share in twelve is cut at zero."""
    if not (columns := data.assign(**observe(technology, data, noise))).filter(["sa"]).size:
        return columns  # there are no shares, which a fit must refuse
    latent = np.maximum(_adding_up(technology.shares(data), 30 * noise), 0)
    return data.assign(**_columns("s", latent / latent.sum(axis=1, keepdims=True)))


def frontier_noise(rng, data, options, sign, sigma_v):
    rows = len(data)
    if options["errors"] == "two-piece":
        sides = np.where(rng.random(rows) < GAMMA, -GAMMA, 1 - GAMMA)
        return sign * 0.4 * sides * np.abs(rng.normal(size=rows))
    age = data["age"].to_numpy()
    pattern = options.get("inefficiency", "independent")
    tails = rng.random(rows) if pattern == "independent" else rng.random(rows)[data["firm"]]
    scale = SIGMA_U * np.exp(0.25 * age if options.get("inefficiency_scale") else 0 * age)
    mean = 0 * age
    if options["errors"] == "truncated-normal":
        mean = MU + (0.1 * age if options.get("inefficiency_mean") else mean)
    u = stats.truncnorm.isf(tails, -mean / scale, np.inf, mean, scale)
    if options["errors"] == "exponential":
        u = stats.expon.isf(tails, scale=scale)
    if pattern == "decay":
        u = u * np.exp(ETA * (data["year"].max() - data["year"]).to_numpy())
    noise = sigma_v * np.exp(0.25 * age if options.get("noise_scale") else 0 * age)
    errors = sign * u + noise * rng.normal(size=rows)
    return errors + (_firm_effects(rng, data, options, sign) if options.get("effects") else 0.0)


def _firm_effects(rng, data, options, sign):
    firms = data["firm"].nunique()
    effects = SIGMA_W * rng.normal(size=firms)[data["firm"]]
    if options["effects"] == "fixed":  # the truth is the average firm's
        weights = data["expansion"] if options.get("sampling_weights") else None
        return effects - np.average(effects, weights=weights)
    if options.get("mundlak"):
        log_means = np.log(data["a"]).groupby(data["firm"]).transform("mean").to_numpy()
        effects += 0.5 * (log_means - log_means.mean())
    law = stats.expon if options["errors"] == "exponential" else stats.halfnorm
    lasting = law.rvs(scale=SIGMA_H, size=firms, random_state=rng)[data["firm"]]
    return effects + sign * lasting * options.get("persistent", False)


def _columns(prefix, values):
    return {f"{prefix}{good}": column for good, column in zip("abc", values.T, strict=False)}


def _adding_up(shares, noise):
    noise = noise[:, : shares.shape[1]]
    return shares.to_numpy() + 0.01 * (noise - noise.mean(axis=1, keepdims=True))


def _demands(technology, data, noise):
    demands = technology.demands(data).to_numpy()
    per_unit = data[["y"]].to_numpy() if technology.form.outputs else 1.0
    return _columns("x", demands + 0.03 * per_unit * noise[:, : demands.shape[1]])


def _cost_and_shares(technology, data, noise):
    cost = technology.cost(data).to_numpy() * np.exp(0.03 * noise[:, 3])
    return _columns("s", _adding_up(technology.shares(data), noise)) | {"cost": cost}


def _netputs(technology, data):
    return np.hstack([technology.supplies(data), -technology.demands(data)])


def _supplies_and_demands(technology, data, noise):
    return _columns("x", np.abs(_netputs(technology, data)) + 0.03 * noise[:, :3])


def _profit_and_shares(technology, data, noise):
    prices, profit = data[[*"abc"]].to_numpy(), technology.profit(data).to_numpy()[:, None]
    shares = _adding_up(pd.DataFrame(prices * _netputs(technology, data) / profit), noise)
    return _columns("x", np.abs(shares) * profit * np.exp(0.03 * noise[:, 3:]) / prices)


def _budget_shares(technology, data, noise):
    return _columns("s", _adding_up(technology.shares(data), noise))


def _implicit_shares(technology, data, noise):
    """The errors are tastes, which move utility too."""
    logs = np.log(data[[*"abc"]].to_numpy())
    errors = _adding_up(0 * pd.DataFrame(logs), noise)
    # At given utility, tastes add their own value to log cost.
    equivalent = data.assign(y=data["y"] * np.exp(-(errors * logs).sum(axis=1)))
    return _columns("s", technology.shares(equivalent).to_numpy() + errors)


def _output(technology, data, error):
    return {"y": technology.output(data).to_numpy() * np.exp(error)}


def _cost(technology, data, error):
    return {"cost": technology.cost(data).to_numpy() * np.exp(error)}


def _rescaled(columns):
    """A distance is homogeneous in these, so scaling them makes its log minus the error."""

    def observe(technology, data, error):
        factor = np.exp(-error) / technology.distance(data).to_numpy()
        return {name: data[name] * factor for name in columns}

    return observe


def _quadratic(linear, curvature, suffix=""):
    """``A = d w' + w d' + curvature (I - 1 / 3)`` has the slopes ``d`` where all prices are 1."""
    matrix = np.add.outer(linear, linear) / 3 + curvature * (np.eye(3) - 1 / 3)
    pairs = zip(*np.triu_indices(3), strict=True)
    return {f"{'abc'[i]}:{'abc'[j]}{suffix}": matrix[i, j] for i, j in pairs}


def _profit(form, **options):
    return lambda goods, shifters: form(
        ["a"], [good for good in goods if good != "a"], shifters=shifters, **options
    )


LEONTIEF = {"a:a": 1, "b:b": 1, "c:c": 1, "a:b": 0.3, "a:c": 0.2, "b:c": 0.1}
COBB_DOUGLAS = {"intercept": 1, "a": 0.3, "b": 0.3, "y": 0.9}
TRANSLOG = COBB_DOUGLAS | {"a:a": 0.05, "a:b": -0.02, "b:b": 0.05, "a:y": 0.01, "y:y": 0.05}
ALMOST_IDEAL = {"alpha:a": 0.3, "alpha:b": 0.3, "beta:a": -0.05, "beta:b": 0.03}
ALMOST_IDEAL |= {"gamma:a:a": 0.05, "gamma:a:b": -0.02, "gamma:b:b": 0.05}
EASI = {name.replace("beta", "beta1"): value for name, value in ALMOST_IDEAL.items()}
EASI |= {"beta2:a": 0.02, "beta2:b": -0.01}
PRODUCTION = {"intercept": 1, "a": 0.4, "b": 0.4}

SYSTEMS = {
    "leontief": Economy(
        lambda goods, shifters: pr.GeneralizedLeontief(goods, shifters=shifters),
        LEONTIEF,
        _demands,
        other_truths={
            "on a face": {"a:c": 0, "b:c": 0},
            "at the vertex": {"a:b": 0, "a:c": 0, "b:c": 0},
            "irregular": {"a:c": -0.12, "b:c": -0.12},
        },
    ),
    "aim": Economy(
        lambda goods, shifters: pr.AIM(goods, shifters=shifters),
        {"a^1": 1, "a^0.75:b^0.25": 0.2, "a^0.5:b^0.5": 0.3, "a^0.25:b^0.75": 0.2, "b^1": 1},
        _demands,
        goods="ab",
        nests="leontief",
    ),
    "quadratic": Economy(
        lambda goods, shifters: pr.NormalizedQuadratic(
            goods, "y", constant_returns=True, shifters=shifters
        ),
        _quadratic([1, 1, 1], -0.3, ":y"),
        _demands,
    ),
    "own form": Economy(
        lambda goods, shifters: Diewert(goods, shifters=shifters),
        {"first": 1, "second": 0.8, "third": 0.6, "all": 1},
        _demands,
    ),
    "cobb-douglas": Economy(
        lambda goods, shifters: pr.CobbDouglas(goods, "y", shifters=shifters),
        COBB_DOUGLAS,
        _cost_and_shares,
        observed_as="shares and cost",
    ),
    "translog": Economy(
        lambda goods, shifters: pr.Translog(goods, "y", shifters=shifters),
        TRANSLOG,
        _cost_and_shares,
        observed_as="shares and cost",
        nests="cobb-douglas",
    ),
    "ces": Economy(
        lambda goods, shifters: pr.CES(goods, "y", shifters=shifters),
        {"intercept": 1, "a": 0.2, "b": -0.1, "sigma": 0.6, "y": 0.9},
        _cost_and_shares,
        observed_as="shares and cost",
        nests="cobb-douglas",
    ),
    "quadratic profit": Economy(
        _profit(pr.NormalizedQuadraticProfit, weights=[1, 1, 1]),
        _quadratic([3, -1, -1], 0.3),
        _supplies_and_demands,
    ),
    "leontief profit": Economy(
        _profit(pr.GeneralizedLeontiefProfit),
        {"a:a": 4, "a:b": -0.3, "a:c": -0.3, "b:b": -0.8, "b:c": -0.1, "c:c": -0.8},
        _supplies_and_demands,
    ),
    "translog profit": Economy(
        _profit(pr.TranslogProfit),
        {"intercept": 1, "a": 2, "b": -0.5, "a:a": -0.1, "a:b": 0.05, "b:b": -0.05},
        _profit_and_shares,
    ),
    "almost ideal": Economy(
        lambda goods, shifters: pr.AlmostIdeal(goods, "y", shifters=shifters),
        ALMOST_IDEAL,
        _budget_shares,
        observed_as="shares",
    ),
    "quadratic almost ideal": Economy(
        lambda goods, shifters: pr.AlmostIdeal(goods, "y", quadratic=True, shifters=shifters),
        ALMOST_IDEAL | {"lambda:a": 0.02, "lambda:b": -0.01},
        _budget_shares,
        observed_as="shares",
        nests="almost ideal",
    ),
    "easi": Economy(
        lambda goods, shifters: pr.EASI(goods, "y", order=2, shifters=shifters),
        EASI,
        _implicit_shares,
        observed_as="shares",
    ),
}

_COBB_DOUGLAS_FRONTIER = Economy(
    lambda goods, shifters: pr.CobbDouglasProduction(goods, "y", shifters=shifters),
    PRODUCTION,
    _output,
    goods="ab",
    sign=-1,
    other_truths={
        "on a face": {"b": 0},
        "at the vertex": {"a": 0, "b": 0},
        "irregular": {"b": -0.3},
    },
)
FRONTIERS = {
    "formula": _COBB_DOUGLAS_FRONTIER,
    "cobb-douglas production": _COBB_DOUGLAS_FRONTIER,
    "translog production": Economy(
        lambda goods, shifters: pr.TranslogProduction(goods, "y", shifters=shifters),
        PRODUCTION | {"a:a": -0.1, "a:b": 0.1, "b:b": -0.1},
        _output,
        goods="ab",
        nests="cobb-douglas production",
        sign=-1,
    ),
    "cost frontier": Economy(
        lambda goods, shifters: pr.Translog(goods, "y", shifters=shifters),
        {"intercept": 1, "a": 0.5, "y": 0.9, "a:a": 0.05},
        _cost,
        goods="ab",
        sign=1,
    ),
    "input distance": Economy(
        lambda goods, shifters: pr.TranslogInputDistance(goods, ["y"], shifters=shifters),
        {"a": 0.5, "y": -0.9},
        _rescaled("ab"),
        goods="ab",
        sign=-1,
    ),
    "output distance": Economy(
        lambda goods, shifters: pr.TranslogOutputDistance(goods, ["y", "z"], shifters=shifters),
        {"a": -0.4, "b": -0.4, "y": 0.5},
        _rescaled("yz"),
        goods="ab",
        sign=1,
    ),
}
ECONOMIES = SYSTEMS | FRONTIERS
