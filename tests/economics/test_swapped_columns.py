"""Outputs given as inputs, and prices as quantities. All data are simulated."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymc_regularity as pr

pytestmark = pytest.mark.no_model

RIGHT = ["harvest", "seed", "hours"]
IN_LEVELS = [pr.GeneralizedLeontiefProfit, partial(pr.NormalizedQuadraticProfit, weights=[1, 1, 1])]


def farms(rows=100):
    """A Cobb-Douglas profit, of which revenue is twice."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.2, (rows, 3)), columns=["price", "pseed", "wage"])
    profit = 50 * data.price**2 * data.pseed**-0.2 * data.wage**-0.8
    for name, price, share in zip(RIGHT, list(data), [2, 0.2, 0.8], strict=True):
        data[name] = share * profit / data[price] * rng.lognormal(0, 0.1, rows)
    return data


def fit(kind, data, prices=("price", "pseed", "wage"), quantities=RIGHT, outputs=1):
    form = kind(prices[:outputs], prices[outputs:])
    return pr.fit(form, data, quantities=quantities, region=None, draws=0)


@pytest.mark.parametrize("kind", [*IN_LEVELS, pr.TranslogProfit])
def test_the_output_given_last(kind):
    hint = re.escape(f"With quantities={RIGHT}, most rows would make a profit")
    told = pytest.warns(pr.DataWarning, match=hint)
    with told if kind in IN_LEVELS else pytest.raises(pr.DataError, match=hint):
        fit(kind, farms(), quantities=["seed", "hours", "harvest"])


@pytest.mark.parametrize("kind", IN_LEVELS)
def test_input_prices_given_as_output_prices(kind):
    with pytest.warns(pr.DataWarning, match=r"loss, with \['seed', 'hours'\] as outputs"):
        found = fit(kind, farms(), ["pseed", "wage", "price"], ["seed", "hours", "harvest"], 2)
    assert "100% of the rows make a loss" in str(found.summary())


def test_common_but_shallow_losses_are_believed():
    data = farms().assign(harvest=lambda d: 0.42 * d.harvest)
    losses = data.price * data.harvest < data.pseed * data.seed + data.wage * data.hours
    assert 0.8 < losses.mean() < 0.97
    assert "loss" not in str(fit(IN_LEVELS[0], data).summary())


def test_prices_given_as_quantities():
    with pytest.warns(pr.DataWarning, match="the two lists may be swapped"):
        fit(IN_LEVELS[0], farms(), RIGHT, ["price", "pseed", "wage"])
