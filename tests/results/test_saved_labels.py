"""Whatever saves, loads, with equal tables. What would not is refused before any writing."""

import datetime
import pickle
import uuid
from decimal import Decimal
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal
from simulations import PANEL_COLUMNS, frontier_panel, leontief_panel
from support import QUICK

import pymc_regularity as pr

pytestmark = pytest.mark.filterwarnings("ignore:.*wrong skew:pymc_regularity.DataWarning")
FIRMS, YEARS = 8, 5
AWKWARD = ["=1+1", "é 模型", "a\0b", "\ud800", "", "nan", "self", "a/b", "__type__", "1", " x"]


def days(count, **options):
    return pd.date_range("2001-03-20", periods=count, **options)


# Each gives that many distinct labels, in rising order.
NUMBERS = {
    "int64": lambda n: pd.Index(np.arange(n) + 2**60),
    "uint8": lambda n: pd.Index(np.arange(n), dtype="uint8"),
    "float32": lambda n: pd.Index(np.arange(n) / 2, dtype="float32"),
    "Int32": lambda n: pd.Index(2000 + np.arange(n), dtype="Int32"),
    "Float64": lambda n: pd.Index(np.arange(n) + 0.5, dtype="Float64"),
}
DATES = {
    "dates": lambda n: days(n),
    "seconds": lambda n: days(n, freq="YS", unit="s"),
    "zoned": lambda n: days(n, tz="Europe/Oslo", freq="MS"),
    "offset": lambda n: days(n, tz=datetime.timezone(datetime.timedelta(hours=-3))),
    "quarters": lambda n: pd.period_range("1999Q3", periods=n, freq="Q-JUN"),
}
OTHERS = {
    "text": lambda n: pd.Index([f"f {j:02}" for j in range(n)]),
    "string": lambda n: pd.Index([f"é{j:02}" for j in range(n)], dtype="string"),
    "date objects": lambda n: pd.Index(days(n).date),
    "intervals": lambda n: pd.interval_range(0, periods=n),
    "durations": lambda n: pd.to_timedelta(np.arange(n), "h"),
    "decimals": lambda n: pd.Index([Decimal(j) / 4 for j in range(n)]),
}
if find_spec("pyarrow"):
    NUMBERS["arrow"] = lambda n: pd.Index(np.arange(n), dtype="int32[pyarrow]")
    OTHERS["arrow dates"] = lambda n: pd.Index(days(n).date, dtype="date32[pyarrow]")
MIXED = [None, np.nan, pd.NaT, pd.NA, 1, 1.5, True, b"\0", ("a", (1,)), uuid.UUID(int=1), *AWKWARD]
MIXED += [days(1)[0], pd.Period("2001"), datetime.time(3), datetime.datetime(1, 1, 1)]
ROW_LABELS = NUMBERS | DATES | OTHERS
ROW_LABELS |= {
    "range": lambda n: pd.RangeIndex(5, 5 + 2 * n, 2),
    "booleans": lambda n: pd.Index(np.arange(n) % 2 == 0),
    "mixed": lambda n: pd.Index([MIXED[j % len(MIXED)] for j in range(n)], dtype=object),
    "missing numbers": lambda n: pd.Index([None, *range(n - 1)], dtype="Int64"),
    "missing dates": lambda n: days(n - 1).insert(0, pd.NaT),
    "categories": lambda n: pd.CategoricalIndex([None, *[3] * (n - 1)], [7, 3], ordered=True),
}
NAMES = [None, "row", 7, ("a", 1), "index_0", "é\0", days(1)[0]]


def pick(rng, choices):
    choices = list(choices.values()) if isinstance(choices, dict) else choices
    return choices[rng.integers(len(choices))]


def with_varied_types(rng, data, entity):
    """Also whether the year is a category."""
    rows = len(data)
    codes = pd.factorize(data[entity])[0]
    data = data.copy()
    for name in data.select_dtypes(float):
        data[name] = data[name].astype(pick(rng, ["float64", "float32", "Float64", object]))
    data[entity] = pick(rng, NUMBERS | DATES | OTHERS)(FIRMS)[codes]
    times = {name: make for name, make in (NUMBERS | DATES).items() if name != "int64"}
    data["year"] = pick(rng, times)(YEARS + 1).delete(2)[data["year"] - data["year"].min()]
    is_category = rng.random() < 0.6
    for name in [entity] * (rng.random() < 0.3) + ["year"] * is_category:
        data[name] = pd.Categorical(data[name], ordered=rng.random() < 0.5)
    levels = [pick(rng, ROW_LABELS)(rows) for _ in range(rng.integers(1, 3))]
    names = [NAMES[j] for j in rng.permutation(len(NAMES))[: len(levels)]]
    is_multi = len(levels) > 1 or rng.random() < 0.1
    index = (
        pd.MultiIndex.from_arrays(levels, names=names) if is_multi else levels[0].rename(names[0])
    )
    return data.set_axis(index), is_category


def system_and_tables(rng):
    data = leontief_panel(rng, FIRMS, YEARS, rho=0.4, effects=0.1)
    data, is_category = with_varied_types(rng, data, "firm")
    prices = pick(rng, [["a", "b", "c"], [0, 1, 2], ["self", "__type__", "é/\0"]])
    data = data.rename(columns=dict(zip("abc", prices, strict=True)))
    form = pr.GeneralizedLeontief(prices, shifters=["year"] * is_category)
    region = pick(rng, [pr.Points, pr.String, pr.Box.around])(data)
    options = {"entity": "firm", "time": "year", "effects": "fixed", "errors": "ar1", "draws": 0}
    fit = pr.fit(form, data, region=region, **PANEL_COLUMNS, **options)
    return fit, lambda f: [f.data, f.residuals(), f.effects(), f.region.grid(f.form, 2)]


def frontier_and_tables(rng):
    data, is_category = with_varied_types(rng, frontier_panel(rng, FIRMS, YEARS), "farm")
    formula = "log(y) ~ log(x)" + " + year" * is_category
    options = {"entity": "farm", "time": "year", "inefficiency": "decay", "errors": "half-normal"}
    fit = pr.fit_frontier(formula, data, "production", draws=0, **options)
    return fit, lambda f: [
        f.data,
        f.summary().estimates,
        f.maximum_likelihood().efficiency.to_frame(),
    ]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("case", [system_and_tables, frontier_and_tables])
def test_frames_of_varied_types_give_equal_tables(case, seed, tmp_path):
    fit, tables_of = case(np.random.default_rng(seed))
    fit.save(tmp_path / "fit.nc")
    for copy in (pr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        for found, expected in zip(tables_of(copy), tables_of(fit), strict=True):
            assert_frame_equal(found, expected)


FARMS = frontier_panel(np.random.default_rng(0), FIRMS, YEARS)


def frontier(data=FARMS, formula="log(y) ~ log(x)", **options):
    return pr.fit_frontier(formula, data, "production", **{"draws": 0} | options)


@pytest.mark.parametrize("kind", ROW_LABELS)
def test_each_kind_of_row_label_comes_back(kind, tmp_path):
    labels = ROW_LABELS[kind](len(FARMS))
    frontier(FARMS.set_axis(labels)).save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc").data.index
    assert loaded.dtype == labels.dtype and list(map(repr, loaded)) == list(map(repr, labels))


def test_a_label_of_another_type_comes_back_as_text(tmp_path):
    frontier(FARMS.set_axis([frozenset([j]) for j in FARMS.index])).save(tmp_path / "fit.nc")
    assert pr.load(tmp_path / "fit.nc").data.index[3] == "frozenset({3})"


SHORT = QUICK | {"draws": 10, "tune": 10, "chains": 1}


def with_attribute(fit):
    fit.idata["posterior"].attrs["settings"] = {"a": 1}


def with_objects(fit):
    fit.idata["notes"] = xr.Dataset({"things": ("thing", [{}, {}])})


def with_units_of_no_calendar(fit):
    fit.idata["notes"] = xr.Dataset({"age": ("thing", [1.0], {"units": "years since 1990"})})


def with_our_group(fit):
    fit.idata["regularity"] = xr.Dataset({"x": 1.0})


def with_too_few_coefficients(fit):
    fit.idata["posterior"] = fit.idata["posterior"].isel(coefficient=[0]).copy()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (with_attribute, "attribute 'settings' of the group 'posterior'"),
        (with_objects, "'things' of the group 'notes'"),
        (with_units_of_no_calendar, "'age' of the group 'notes'"),
        (with_our_group, "'regularity'"),
        (with_too_few_coefficients, "would not load"),
    ],
)
def test_what_cannot_be_stored_is_named_before_anything_is_written(change, named, tmp_path):
    fit = frontier(**SHORT)
    change(fit)
    with pytest.raises(pr.DataError, match=named):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_a_level_that_netcdf_cannot_name_is_refused(tmp_path):
    data = FARMS.assign(soil=np.where(FARMS.farm % 2, "clay", "sa\0nd"))
    with pytest.raises(pr.DataError, match="'coefficient' of the group 'posterior'"):
        frontier(data, "log(y) ~ log(x) + soil", **SHORT).save(tmp_path / "fit.nc")


def test_notes_on_the_draws_come_back(tmp_path):
    fit = frontier(**SHORT)
    fit.idata.attrs["note"] = "the second try"
    fit.save(tmp_path / "fit.nc")
    assert pr.load(tmp_path / "fit.nc").idata.attrs["note"] == "the second try"
