"""Formulas mean what they say, and a file's text is worked out without eval, within limits."""

import contextlib
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import pymc_regularity as pr
from pymc_regularity.estimation.formulas.matrices import read_formula_columns, right_side
from pymc_regularity.estimation.formulas.saved import SavedText
from pymc_regularity.estimation.formulas.text import FormulaText

pytestmark = pytest.mark.no_model

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.lognormal(size=(40, 3)), columns=["x", "z", "a b"]).assign(
    g=RNG.choice(["north", "south", "west"], 40),
    h=pd.Categorical(RNG.choice([3, 1, 2], 40)),
    o=pd.Categorical(RNG.choice(["low", "high"], 40), ["low", "high"], ordered=True),
)
ORDINARY = [
    "log(x) + np.sqrt(z) + I(0.5 * log(x) ** 2) + {x / z} + log(`a b`) + Q('a b')",
    "(x + z + g) ** 2 - x:z",
    "0 + g / x + z %in% o",
    "h * I(o > 'low') + I((x > 1) & ~(z < 1)) + I(-x // 1 % 2) + I(2 ** -1 * z)",
    "C(g, Sum) + C(h, contr.treatment(2)) + C(o, levels=['high', 'low']) + C((x > 1) * 1)",
    "C(h, [[1, 0], [0, 1], [-1, -1]]) + C(np.where(x > 1, 'big', 'small')) + maximum(x, z)",
    "center(x) + scale(z, ddof=0):standardize(x) + poly(log(x), 3) + I(2 * poly(z, 2, raw=True))",
    "bs(x, df=5) + cr(z, df=3, constraints='center') + center(bs(`a b`, knots=[1, 2], degree=1))",
]
COMPILED = []
sys.addaudithook(
    lambda event, details: event == "exec" and COMPILED and COMPILED.append(details[0].co_filename)
)


@contextlib.contextmanager
def nothing_evaluated():
    """Python reports each ``eval`` and ``exec``. Only the import of a module may be among them."""
    COMPILED.append("watching.py")
    try:
        yield
    finally:
        files, COMPILED[:] = list(COMPILED), []
        assert all(file.endswith(".py") for file in files), files


def side_of(text, data=DATA):
    formula = FormulaText(text, data)
    return right_side(formula, read_formula_columns(formula, data))


@pytest.mark.parametrize("text", ORDINARY)
def test_ordinary_formulas_agree_with_formulaic_and_need_no_eval(text):
    expected = model_matrix(text, DATA, context={"maximum": np.maximum}, na_action="ignore")
    new_rows = DATA.iloc[::-3]
    with nothing_evaluated():
        side = side_of(SavedText(text))
        at_new_rows = side.at(new_rows, "the new rows")
    assert side.names == list(expected.columns)
    assert_allclose(side.matrix, expected.to_numpy(dtype=float))
    assert_allclose(at_new_rows, side.matrix[::-3])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x.rank())", DATA.x.rank()),
        ("`a b`.rank()", DATA["a b"].rank()),
        ("center(np.arcsinh(x))", np.arcsinh(DATA.x) - np.arcsinh(DATA.x).mean()),
        ("I(Q('a b') / max(x))", DATA["a b"] / DATA.x.max()),
    ],
)
def test_only_the_users_own_text_may_be_python(term, expected):
    assert_allclose(side_of(term).matrix[:, 1], expected)
    with nothing_evaluated(), pytest.raises(pr.DataError, match="formula="):
        side_of(SavedText(term))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x + " * 5_000 + "z", "20,000 characters"),
        ("I(" * 21 + "x" + ")" * 21, "20 nested brackets"),
        ("I(" + "-" * 200 + "x)", "100 nested operations"),
        ("(x + z + g) ** 40", "2,000 terms"),
        (":".join(f"I({j})" for j in range(2_000)), "steps"),
        ("C(x):C(z):g", "2,000 columns"),
        (f"C(g, levels={list(range(100))}):C(h, levels={list(range(100))})", "2,000 columns"),
        (":".join(f"C(x > {j})" for j in range(6)), "5 crossed categories"),
        ("poly(x, 51)", "listed functions"),
        ("bs(x, 4, None, 1e9)", "listed functions"),
        ("cr(x, knots=z)", "listed functions"),
        ("I(poly(x, 1) * center(z))", "listed functions"),
        ("I('a' * 10 ** 12)", "listed functions"),
        ("I([1] * 10 ** 12)", "listed functions"),
        ("log(x, z)", "listed functions"),
        ("center(x, _state=1)", "listed functions"),
        ("I(x + (((9 ** 99) ** 99) ** 99) ** 99)", "not finite"),
        (f"I(x + power({10**30}, {10**30}))", "not finite"),
    ],
    ids=lambda value: value[:30],
)
def test_a_saved_formula_past_a_limit_is_refused(text, cause):
    with pytest.raises(pr.DataError, match=cause):
        side_of(SavedText(text))


def test_the_limits_do_not_bind_the_users_own_formula():
    assert len(side_of("C(x):C(z):g + poly(x, 51, raw=True)").names) > 2_000


@pytest.mark.parametrize("name", ["1", "np", "C", "class", "factor0_", "_column0_", "é (x)"])
def test_a_column_may_have_any_name(name):
    data = DATA.rename(columns={"z": name})
    side = side_of(SavedText(f"`a b` + `{name}` + np.log(`{name}`):x"), data)
    assert side.names[:3] == ["Intercept", "a b", name]
    assert_allclose(side.matrix.T[1:], [DATA["a b"], DATA.z, np.log(DATA.z) * DATA.x])


def test_a_column_does_not_replace_the_intercept_in_silence():
    assert side_of("Intercept + x", DATA.assign(Intercept=1)).names == ["Intercept", "x"]
    with pytest.raises(pr.DataError, match="called 'Intercept'"):
        side_of("Intercept + x", DATA.assign(Intercept=DATA.z))


@pytest.mark.parametrize("levels", [[1990.0, 1993.0, 1995.0], [False, True, True]])
def test_levels_that_are_numbers_compare_as_numbers(levels):
    values = np.resize(levels, len(DATA))
    chosen = levels[1] if isinstance(levels[1], bool) else int(levels[1])
    text = f"0 + I(k != {chosen}):x + I(z * (k == {levels[0]}))"
    data = DATA.assign(k=pd.Categorical(values))
    side = side_of(text, data)
    assert_allclose(side.matrix.T, [DATA.z * (values == levels[0]), DATA.x * (values != chosen)])
    assert_allclose(side.at(data.tail(2), "the new rows"), side.matrix[-2:])
    assert side_of("k", data).names[1] == f"k[T.{chosen}]"


@pytest.mark.parametrize("term", ["I(code != 3):x", "I('1' == z):x", "I((h == '1') | (h == 2))"])
def test_a_comparison_of_text_with_a_number_is_refused(term):
    data = DATA.assign(code=DATA.h.astype(str).astype("category"))
    with pytest.raises(ValueError, match="quotes"):
        pr.fit_frontier(f"log(x) ~ {term}", data, "cost", draws=0)


def test_python_that_uses_a_whole_column_is_never_recomputed_on_new_rows():
    rows = DATA.nsmallest(3, "x")
    assert_allclose(side_of("I(x / max(x))").at(rows, "them")[:, 1], rows.x / DATA.x.max())
    centred = side_of("z + I(x - x.mean())")
    assert_allclose(centred.at(DATA, "them")[:, 2], DATA.x - DATA.x.mean())
    with pytest.raises(pr.DataError, match=r"x.mean\(\)\) depends on all the rows"):
        centred.at(rows, "them")
