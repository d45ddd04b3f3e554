"""Verdicts, modes and elasticities do not depend on the units of any variable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_regularity as pr

pytestmark = pytest.mark.no_model

PRICES, QUANTITIES = ["a", "b", "c"], ["xa", "xb", "xc"]
COLUMNS = [*PRICES, "y"]
# A normalized quadratic's index is part of its form, so its weights are quantities with units.
FORMS = {
    "leontief": lambda _: pr.GeneralizedLeontief(PRICES, "y"),
    "translog": lambda _: pr.Translog(PRICES, "y"),
    "normalized quadratic": lambda u: pr.NormalizedQuadratic(PRICES, "y", weights=1 / u[PRICES]),
    "aim": lambda _: pr.AIM(PRICES, "y", order=1),
    "cobb-douglas": lambda _: pr.CobbDouglas(PRICES, "y"),
    "ces": lambda _: pr.CES(PRICES, "y"),
    "almost ideal": lambda _: pr.AlmostIdeal(PRICES, "spent"),
    "leontief profit": lambda _: pr.GeneralizedLeontiefProfit(["a"], ["b", "c"]),
    "translog profit": lambda _: pr.TranslogProfit(["a"], ["b", "c"]),
    "quadratic profit": lambda u: pr.NormalizedQuadraticProfit(
        ["a"], ["b", "c"], weights=1 / u[PRICES]
    ),
}
REGIONS = {
    "points": pr.Points,
    "string": pr.String,
    "box": pr.Box.around,
    "hull": lambda data: pr.Hull(data.head(8)),
    "everywhere": lambda _: pr.Everywhere(),
}
GLOBAL = ("leontief", "aim", "cobb-douglas")


def simulated(rng, units, profit):
    """Demands that curve the wrong way, so that the conditions bind."""
    p, y = np.exp(rng.normal(0, 0.15, (40, 3))), np.exp(rng.normal(0, 0.2, 40))
    cross = np.array([[1.2, -0.3, 0.1], [-0.3, 1.1, 0.1], [0.1, 0.1, 0.8]])
    x = np.sqrt(p) @ cross / np.sqrt(p) * y[:, None] ** (0 if profit else 1.1)
    x = x * np.exp(rng.normal(0, 0.02, (40, 3))) * [6 if profit else 1, 1, 1]
    data = pd.DataFrame(np.c_[p, y] * units[COLUMNS].to_numpy(), columns=COLUMNS)
    data[QUANTITIES] = x * units["money"] / units[PRICES].to_numpy()
    return data.assign(spent=(p * x).sum(axis=1) * units["money"])


def outcome(name, region_name, units):
    data = simulated(np.random.default_rng(0), units, "profit" in name)
    form, region = FORMS[name](units), REGIONS[region_name](data)
    fit = pr.fit(form, data, quantities=QUANTITIES, region=region, draws=0)
    estimates = fit.unrestricted(), fit.mode()
    return (
        [[each.check(region)[c].status for c in form.default_conditions] for each in estimates],
        fit.log_likelihood(estimates[0]) - fit.log_likelihood(estimates[1]),
        fit.mode().elasticities(data.head(3)),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_regularity.RegionWarning")
@pytest.mark.filterwarnings("ignore:.*another peak")  # the CES has two on these data
@pytest.mark.parametrize(
    ("name", "region"),
    [(f, r) for f in FORMS for r in REGIONS if r != "everywhere" or f in GLOBAL],
)
def test_a_fit_is_the_same_in_any_units(name, region):
    rng = np.random.default_rng([list(FORMS).index(name), list(REGIONS).index(region)])
    ones = pd.Series(1.0, [*COLUMNS, "money"])
    units = ones * 10 ** rng.uniform(-9, 9, len(ones))
    if name == "almost ideal":  # its alpha0 is in the units of expenditure over prices
        units[:] = units["money"]
    plain, scaled = outcome(name, region, ones), outcome(name, region, units)
    assert scaled[0] == plain[0]
    assert scaled[1] == pytest.approx(plain[1], abs=2e-3)
    assert_allclose(scaled[2], plain[2], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("region", ["points", "string", "box"])
@pytest.mark.parametrize(
    "form",
    [
        pr.TranslogProduction(PRICES, "y"),
        pr.CobbDouglasProduction(PRICES, "y"),
        pr.TranslogInputDistance(["a", "b"], ["c", "y"]),
        pr.TranslogOutputDistance(["a", "b"], ["c", "y"]),
    ],
    ids=lambda form: type(form).__name__,
)
@pytest.mark.filterwarnings("ignore:.*wrong skew:pymc_regularity.DataWarning")
@pytest.mark.filterwarnings("ignore:The conditions moved")
def test_a_frontier_is_the_same_in_any_units(form, region):
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.3, (80, 3))
    log_y = logs @ [0.6, 0.5, -0.2] + 0.4 * logs[:, 0] ** 2 - np.abs(rng.normal(0, 0.2, 80))
    data = pd.DataFrame(np.exp(np.c_[logs, log_y + rng.normal(0, 0.1, 80)]), columns=COLUMNS)
    plain, scaled = (
        pr.fit_frontier(
            form, each, errors="half-normal", region=REGIONS[region](each), draws=0
        ).maximum_likelihood()
        for each in (data, data * 10 ** rng.uniform(-9, 9, 4))
    )
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood, abs=2e-3)
    assert_allclose(scaled.efficiency, plain.efficiency, atol=2e-3)


@pytest.mark.parametrize("seed", range(10))
def test_a_convex_direction_is_seen_beside_prices_of_any_size(seed):
    prices = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)
    shares, weights = np.array([0.4, 0.3, 0.3]), np.ones(3) / 3
    second = np.array([[0, -2, 0.5], [-2, 0, 0.5], [0.5, 0.5, 0]]) * np.outer(shares, shares)
    second -= np.diag(second.sum(axis=1))  # own-price elasticities of +0.45, +0.65 and -0.35
    demands = np.outer(shares / prices, weights)
    matrix = (weights @ prices) * second / np.outer(prices, prices) + demands + demands.T
    technology = pr.NormalizedQuadratic(PRICES).bind(matrix[np.triu_indices(3)])
    row = pd.DataFrame([prices], columns=PRICES)
    assert technology.check(pr.Points(row))["concave_prices"].status == "violated"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_concavity_in_one_output_is_seen_beside_another_of_any_size(unit):
    form = pr.GeneralizedLeontief(["p", "q"], ["loans", "branches"])
    bends = {"p:loans:loans": -0.2 / unit**2, "p:branches:branches": 0.2}
    technology = form.bind(dict.fromkeys(form.coefficient_names, 0) | bends)
    box = pr.Box({"p": (1, 2), "q": 1, "loans": (unit, 3 * unit), "branches": (1, 3)})
    assert technology.check(box, "convex_output")["convex_output"].status == "violated"


def test_a_hulls_grid_is_the_same_in_any_order_of_rows():
    data = pd.DataFrame(np.random.default_rng(0).lognormal(size=(60, 3)), columns=PRICES)
    form = pr.GeneralizedLeontief(PRICES)
    [grid, shuffled] = (
        pr.Hull(rows).shapes(form)[0].grid() for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(shuffled, grid)
