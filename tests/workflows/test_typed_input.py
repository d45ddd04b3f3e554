"""What the user typed is what gets fitted."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import GL, KLEM, PRICES, QUANTITIES, QUICK, fit_klem

import pymc_regularity as pr

STATES = pr.datasets.load("equipment")
LOGS = np.log(STATES[["value_added", "capital", "labor"]])
pytestmark = pytest.mark.filterwarnings("ignore:.*wrong skew:pymc_regularity.DataWarning")


def frontier(formula, data=STATES, kind="production", **options):
    return pr.fit_frontier(formula, data, kind, **{"errors": "half-normal", "draws": 0} | options)


@pytest.mark.parametrize("draws", [0, 10])
def test_an_unknown_keyword_names_the_nearest(draws):
    with pytest.raises(TypeError, match="conditions"):
        fit_klem(None, draws=draws, condition="monotone_prices")


def test_arithmetic_on_the_left_is_arithmetic():
    slope = frontier("log(value_added) - log(labor) ~ log(capital)").ols().iloc[1, 0]
    assert slope == pytest.approx(np.polyfit(LOGS.capital, LOGS.value_added - LOGS.labor, 1)[0])


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("log(capital) + log(capital)**2", r"I\("),
        ("capital | labor", r"\|"),
        ("I(labor^2)", r"\*\*"),
    ],
)
def test_formulas_that_mean_something_else_are_refused(terms, advice):
    with pytest.raises(ValueError, match=advice):
        frontier(f"log(value_added) ~ {terms}")


@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("log(C)", LOGS.capital),
        ("log(Q)", LOGS.labor),
        ("log(k.stock)", LOGS.capital),
        ("center(log(labor))", LOGS.labor),
        ("exp10(labor / 1e5)", 10 ** (STATES.labor / 1e5)),
        ("sqrt(labor)", np.sqrt(STATES.labor)),
        ("I(group == 1)", np.arange(25) % 3 == 1),
    ],
)
def test_ordinary_formulas_work(terms, column):
    data = STATES.assign(C=STATES.capital, Q=STATES.labor, group=pd.Categorical(np.arange(25) % 3))
    slope = frontier(f"log(value_added) ~ {terms}", data.assign(**{"k.stock": data.C})).ols()
    expected = np.polyfit(np.asarray(column, float), LOGS.value_added, 1)[0]
    assert slope.iloc[1, 0] == pytest.approx(expected)


def test_a_response_in_levels_has_no_scores():
    with pytest.raises(ValueError, match="logged=True"):
        _ = frontier("value_added ~ capital + labor").maximum_likelihood().efficiency


def test_the_wrong_skew_is_named():
    with pytest.warns(pr.DataWarning, match="wrong skew"):
        best = frontier("log(value_added) ~ log(capital) + log(labor)", kind="cost")
    assert "no inefficiency" in best.maximum_likelihood().boundary


def test_a_prior_that_decides_the_scale_warns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(0, 2, 100)})
    data["y"] = 1 + data.x + rng.normal(0, 0.005, 100)
    with pytest.warns(pr.DataWarning, match="prior"):
        pr.fit_frontier("y ~ x", data, "cost", draws=10, tune=10, chains=1, **QUICK)


@pytest.mark.parametrize("labels", [pd.Categorical([7, 1, 3]), np.array(["c", "a", "b"])])
def test_categories_become_dummies(labels):
    data = KLEM.assign(era=labels[np.arange(25) % 3])
    dummies = pd.get_dummies(data.era, drop_first=True, dtype=float).add_prefix("is")
    fits = [
        fit_klem(None, pr.CobbDouglas(PRICES, "y", shifters=shifters), data.join(dummies), draws=0)
        for shifters in (["era"], list(dummies))
    ]
    assert_allclose(*(fit.mode().demands(fit.data) for fit in fits))


def test_a_box_covers_only_the_levels_that_exist():
    data = KLEM.assign(era=np.array(["a", "b", "c"])[np.arange(25) % 3])
    form = pr.GeneralizedLeontief(["pK", "pL"], shifters=["era"]).with_categories(data)
    lower = {
        name: -0.6 if "era" in name else 1.0 * (name != "pK:pL") for name in form.coefficient_names
    }
    assert form.bind(lower).check(pr.Box.around(data)).proved  # both dummies at once would fail


@pytest.mark.parametrize(
    ("data", "quantities", "message"),
    [
        (pd.concat([KLEM, KLEM.sum().to_frame("Total").T]), QUANTITIES, "Total"),
        (pd.concat([KLEM, KLEM], ignore_index=True), QUANTITIES, "repeat"),
        (KLEM, ["xL", "xK", "xE", "xM"], "paired by position"),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
def test_likely_mistakes_warn(data, quantities, message):
    with pytest.warns(pr.DataWarning, match=message):
        pr.fit(GL, data, quantities=quantities, region=None, draws=0)


def test_a_price_that_dominates_the_index_warns():
    data = KLEM.assign(pE=KLEM.pE * 1e4, xE=KLEM.xE / 1e4)
    with pytest.warns(pr.DataWarning, match="weights"):
        fit_klem(None, pr.NormalizedQuadratic(PRICES, "y"), data, draws=0)


def test_conditions_left_out_are_listed():
    summary = str(fit_klem(pr.Points(KLEM), conditions="monotone_prices", draws=0).summary())
    assert "Not imposed: concave_prices" in summary


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (KLEM.to_csv(sep=";"), "sep="),
        ("Table 1" + "," * 10 + "\n" + KLEM.to_csv(index=False), "skiprows="),
        (KLEM.rename(columns=str.upper).to_csv(), "PK"),
    ],
    ids=["separator", "title", "capitals"],
)
def test_a_misread_file_gets_its_cause(text, hint):
    with pytest.raises(pr.DataError, match=hint):
        fit_klem(None, data=pd.read_csv(io.StringIO(text)), draws=0)


def test_a_witness_names_its_level():
    data = KLEM.assign(era=np.where(KLEM.year < 1960, "early", "late"))
    form = pr.GeneralizedLeontief(["pK", "pL"], shifters=["era"]).with_categories(data)
    falls_when_late = {name: -9.0 if "era" in name else 1.0 for name in form.coefficient_names}
    assert "era='late'" in str(form.bind(falls_when_late).check(pr.Points(data)))
