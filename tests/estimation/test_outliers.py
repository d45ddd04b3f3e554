"""A summary names rows that dominate, against refits in NumPy. All data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_regularity as pr

pytestmark = pytest.mark.no_model

EFFECTS = {"entity": "firm", "effects": "fixed"}


def panel(firms=30, years=10):
    """Cobb-Douglas costs with firm effects. Row 15 is amid its firm's prices."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    log_price, size = rng.normal(size=len(firm)), rng.uniform(1, 3, len(firm))
    log_price[15] = log_price[(firm == firm[15]) & (year != year[15])].mean()
    errors = 0.05 * (rng.normal(size=len(firm)) + rng.normal(size=firms)[firm])
    columns = {"a": np.exp(log_price), "b": 1.0, "cost": np.exp(1 + 0.4 * log_price + errors)}
    return pd.DataFrame({"firm": firm, "year": year, "size": size} | columns)


def with_typos(data, rows):
    """Their costs are trebled, which is 22 standard deviations."""
    return data.assign(cost=data["cost"] * np.where(data.index.isin(rows), 3, 1))


def summary(data, shifters=(), **options):
    form = pr.CobbDouglas(["a", "b"], shifters=shifters)
    return str(pr.fit(form, data, cost="cost", region=None, draws=0, **options).summary())


def within_regression(data):
    """The residuals' sum of squares, with a dummy for each firm."""
    x = np.c_[np.log(data["a"]), pd.get_dummies(data["firm"]).to_numpy(float)]
    return np.linalg.lstsq(x, np.log(data["cost"]))[1].item()


@pytest.mark.parametrize(
    "options",
    [
        {},
        EFFECTS,
        EFFECTS | {"time": "year", "errors": "ar1"},
        EFFECTS | {"time": "year", "errors": "clustered"},
        EFFECTS | {"weights": "size"},
    ],
)
@pytest.mark.filterwarnings("ignore:THE WEIGHTS")
def test_a_typo_is_named_though_it_moves_no_slope(options):
    assert "dominated" not in summary(panel(), **options)
    assert re.search(r"dominated by row 15\b", summary(with_typos(panel(), [15]), **options))


def test_the_widening_is_that_of_a_refit_without_the_row():
    data = with_typos(panel(), [15])
    expected = np.sqrt(within_regression(data) / within_regression(data.drop(15)))
    found = re.search(r"up to (\S+) times as wide", summary(data, **EFFECTS))
    assert float(found[1]) == pytest.approx(expected, rel=0.01)


def test_a_row_with_a_dummy_of_its_own_dominates_nothing():
    data = with_typos(panel(), [15]).assign(strike=lambda d: 1.0 * (d.index == 15))
    assert "dominated" not in summary(data, ["strike"], time="year", errors="ar1", **EFFECTS)


def test_typos_do_not_hide_each_other():
    said = summary(with_typos(panel(), [15, 16, 120, 250]), **EFFECTS)
    assert "spread is dominated by rows 15, 16, 120, 250, and" in said


def test_both_rows_of_an_entity_of_two_are_suspects_and_a_lone_row_is_not():
    data = with_typos(panel(150, 2), [15, 41]).drop(40)
    assert "dominated by rows 14, 15" in (said := summary(data, **EFFECTS))
    assert not re.search(r"dominated by.* 41\b", said)
