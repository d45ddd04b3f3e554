"""Goods that nobody buys, or whose share never changes. All data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_regularity as pr

pytestmark = pytest.mark.no_model

GOODS = ["rice", "fish", "pork"]
PRICES, SHARES, QUANTITIES = ([f"{kind}_{good}" for good in GOODS] for kind in "pwq")
SYSTEMS = {
    "demand": (pr.AlmostIdeal(PRICES, "x"), {"shares": SHARES}),
    "demand from quantities": (pr.AlmostIdeal(PRICES, "x"), {"quantities": QUANTITIES}),
    "cost shares": (pr.Translog(PRICES), {"shares": SHARES}),
    "cost in logs": (pr.Translog(PRICES), {"quantities": QUANTITIES}),
    "cost in levels": (pr.GeneralizedLeontief(PRICES), {"quantities": QUANTITIES}),
    "profit": (
        pr.GeneralizedLeontiefProfit(["p_out"], PRICES),
        {"quantities": ["q_out", *QUANTITIES]},
    ),
}
ROWS = 60


def market(position, share):
    """The good at ``position`` has the given share, and the others divide the rest at random."""
    rng = np.random.default_rng(0)
    prices, total = rng.lognormal(0, 0.3, (ROWS, 3)), rng.lognormal(3, 0.5, ROWS)
    rest = rng.dirichlet([12, 8], ROWS) * (1 - np.reshape(share, (-1, 1)))
    shares = np.insert(rest, position, share, axis=1)
    values = np.c_[prices, shares, shares * total[:, None] / prices]
    data = pd.DataFrame(values, columns=PRICES + SHARES + QUANTITIES)
    output = {"p_out": rng.lognormal(0, 0.1, ROWS), "q_out": rng.uniform(2, 3, ROWS) * total}
    return data.assign(x=total, firm=np.arange(ROWS) // 6, **output)


def fit(system, data, **options):
    form, named = SYSTEMS[system]
    return pr.fit(form, data, region=None, draws=0, **named, **options)


@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_good_that_nobody_buys(system, position):
    with pytest.raises(pr.DataError, match=rf"\['._{GOODS[position]}'\] are zero in every row"):
        fit(system, market(position, 0.0))


@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize("system", list(SYSTEMS)[:4])
def test_a_share_that_never_changes(system, position):
    column = rf"share of \['._{GOODS[position]}'\]"
    with pytest.raises(pr.DataError, match=f"{column} is the same in every row"):
        fit(system, market(position, 0.2))
    data = market(position, np.repeat(np.linspace(0.1, 0.3, 10), 6))
    fit(system, data)
    with pytest.raises(pr.DataError, match=f"{column} never changes within a value of 'firm'"):
        fit(system, data, entity="firm", effects="fixed")


@pytest.mark.parametrize("system", ["cost in levels", "profit"])
def test_a_quantity_that_never_changes(system):
    with pytest.raises(pr.DataError, match=r"quantity of \['q_pork'\] is the same in every row"):
        fit(system, market(2, 0.2).assign(q_pork=3.0))


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize(("buyers", "is_told"), [(2, True), (6, False)])
def test_a_good_that_few_buy(system, buyers, is_told):
    with warnings.catch_warnings(record=True, action="always") as caught:
        summary = fit(system, market(2, 0.2 * (np.arange(ROWS) < buyers))).summary()
    for said in (str(summary), " ".join(str(each.message) for each in caught)):
        assert ("_pork' is zero in all but rows 0, 1" in said) == is_told
