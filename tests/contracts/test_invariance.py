"""Units, order and spelling change nothing, or the fit says why they do."""

import numpy as np
import pandas as pd
import pytest
from contract_support import elasticities, our_warnings, parameters
from economies import ECONOMIES
from numpy.testing import assert_allclose
from registry import CASES, Case

SOME_ROWS = [0, 50, 101]


def findings(case, data, goods=None):
    """What a paper would print, in terms that are free of units; and the fit's warnings."""
    with our_warnings() as caught:
        fit = case.fit(data, goods)
        rows = data.loc[SOME_ROWS]
        if case.economy == "formula":
            found = {"slopes": fit.coefficient_table().loc[["log(a)", "log(b)"], "mean"]}
        else:
            found = {"elasticities": elasticities(fit.mode(), rows)}
        if case.errors == "ar1":
            found["rho"] = fit.rho()
        if not case.is_frontier:
            found["spreads"] = fit.elasticity_table(rows.head(1)).sort_index()["sd"]
        elif case.errors != "two-piece":
            found["efficiency"] = fit.maximum_likelihood().efficiency.sort_index()
    return found, [str(each.message) for each in caught]


def assert_unchanged(case, before, data, goods=None):
    (found, warned), (expected, known) = findings(case, data, goods), before
    if len(warned) > len(known):  # it says why
        return
    for name, values in expected.items():
        # Spreads come from normal draws, which turn with the coefficients.
        tolerance = {"rtol": 0.1, "atol": 1e-6} if name == "spreads" else {"atol": 1e-3}
        assert_allclose(found[name], values, err_msg=name, **tolerance)


@pytest.fixture(
    scope="module", params=parameters(c.but(sampled=False) for c in CASES if not c.own_model)
)
def original(request):
    data, _ = request.param.simulate()
    return request.param, findings(request.param, data), data


def test_the_order_of_rows_and_the_spelling_of_ids_and_years(original):
    case, before, data = original
    respelt = data.assign(
        firm=[f"no. {97 * firm % 101}" for firm in data["firm"]],
        state=[f"state {7 * state % 23}" for state in data["state"]],
        year=pd.to_datetime(data["year"].astype(str) + "-12-31"),
        zone=data["zone"].map({"north": "up", "south": "down", "west": "left"}),
    )
    assert_unchanged(case, before, respelt.sample(frac=1, random_state=0))


def test_the_order_of_goods(original):
    case, before, data = original
    if case.economy == "own form" or case.own_condition:  # those are written by position
        case = case.but(economy="leontief", own_condition=False)
        before = findings(case, data)
    assert_unchanged(case, before, data, ECONOMIES[case.economy].goods[::-1])


def test_units(original):
    """Money is in thousandths, quantities are 50 times as many, and so are the weights."""
    case, before, data = original
    is_demand = ECONOMIES[case.economy].observed_as == "shares"
    factors = {"a": 1e3, "b": 1e3, "c": 1e3, "y": 1e3 if is_demand else 50}
    factors |= {"z": 7, "xa": 50, "xb": 50, "xc": 50, "cost": 5e4, "weight": 50, "age": 12}
    factors |= {"expansion": 1e3, "freight": 40}
    scaled = {name: factor * data[name] for name, factor in factors.items() if name in data}
    assert_unchanged(case, before, data.assign(**scaled))


@pytest.mark.slow
def test_the_order_of_rows_when_there_is_little_noise():
    case = Case("cost frontier", "hull", "half-normal", categories=True, sigma_v=0.06)
    case = case.but(determinant="inefficiency_scale")
    data, _ = case.simulate()
    before = findings(case, data)
    for seed in range(12):
        assert_unchanged(case, before, data.sample(frac=1, random_state=seed))


def closing_in_june(data):
    month = np.where(data["firm"] == 0, "-06-30", "-12-31")
    return pd.to_datetime(data["year"].astype(str) + month)


SPELLINGS = {
    "quarters": lambda data: pd.PeriodIndex.from_ordinals(data["year"], freq="Q"),
    "twelfths": lambda data: (data["year"] / 12).round(3),
    "one firm closes in June": closing_in_june,
    "months as 200112": lambda data: data["year"].map(
        {2000: 200111, 2001: 200112, 2003: 200202, 2004: 200203}
    ),
    "labelled years": lambda data: pd.Categorical(data["year"].astype(str), ordered=True),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_spelling_of_periods(name):
    case = Case("leontief", errors="ar1", years=5)
    data = case.simulate()[0].query("year != 2002")
    assert_unchanged(case, findings(case, data), data.assign(year=SPELLINGS[name](data)))


@pytest.mark.slow
def test_the_unit_of_expenditure_alone():
    case = Case("quadratic almost ideal")
    data, _ = case.simulate()
    assert_unchanged(case, findings(case, data), data.assign(y=1e5 * data["y"]))
