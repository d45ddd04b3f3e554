"""Tables of polars and pyarrow serve wherever a DataFrame does."""

import datetime
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from simulations import PANEL_COLUMNS, frontier_panel, leontief_panel

import pymc_regularity as pr
from pymc_regularity.base.columns import as_frame, read_columns

pytestmark = pytest.mark.no_model
LIBRARIES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "to_pandas": lambda frame: SimpleNamespace(to_pandas=lambda: frame),
}
PANEL = leontief_panel(np.random.default_rng(0), firms=8, rho=0.5)
PANEL["close"] = [datetime.date(year, 12, 31) for year in PANEL.year]
PANEL["zone"] = np.resize(["north", "south", "east", "west"], len(PANEL))
FARMS = frontier_panel(np.random.default_rng(0))


def results_from(convert):
    data = convert(PANEL)
    form = pr.GeneralizedLeontief(list("abc"), shifters=["zone"])
    options = PANEL_COLUMNS | {"entity": "firm", "time": "close", "errors": "ar1", "draws": 0}
    fit = pr.fit(form, data, region=pr.Everywhere(), **options)
    mode, full = fit.mode(), form.with_categories(data)
    regions = [kind(data) for kind in (pr.Points, pr.String, pr.Hull, pr.Box.around)]
    formula = "log(y) ~ log(x)"
    frontier = pr.fit_frontier(formula, convert(FARMS), "production", errors="half-normal", draws=0)
    return [
        fit.rho(),
        mode.cost(data),
        mode.elasticities(data),
        fit.elasticity_table(convert(PANEL.head(1)))["mean"],
        mode.scenario(data, {"a": 1.1}).iloc[:, 0],
        frontier.ols(),
        *(region.covers(full, data) for region in regions),
    ]


@pytest.mark.parametrize("library", LIBRARIES)
def test_results_are_those_of_a_dataframe(library):
    expected = results_from(lambda frame: frame)
    for found, wanted in zip(results_from(LIBRARIES[library]), expected, strict=True):
        assert_allclose(np.asarray(found, dtype=float), np.asarray(wanted, dtype=float))


def test_polars_keeps_its_types_without_its_own_conversion(monkeypatch):
    for kind in (pl.DataFrame, pl.Series):  # those need pyarrow, which a user may not have
        monkeypatch.delattr(kind, "to_pandas")
        monkeypatch.delattr(kind, "to_arrow")
    new_year = datetime.datetime(2001, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))
    table = pl.DataFrame(
        {
            "season": pl.Series(["cut", "sown"], dtype=pl.Enum(["sown", "grown", "cut"])),
            "when": pl.Series([new_year] * 2, dtype=pl.Datetime("us", "Asia/Tokyo")),
            "price": [Decimal("1.50"), Decimal("2.25")],
            "id": [2**60 + 1, 2**60 + 2],
            "name": ["a", None],
        }
    )
    frame = as_frame(table)
    assert frame["season"].cat.codes.tolist() == [2, 0] and frame["season"].cat.ordered
    assert frame["when"][0] == pd.Timestamp("2001-01-01")
    assert read_columns(table, ["price"]).ravel().tolist() == [1.5, 2.25]
    assert frame["id"].tolist() == [2**60 + 1, 2**60 + 2]
    assert frame["name"].isna().tolist() == [False, True]


def test_what_is_no_table_is_refused():
    with pytest.raises(TypeError, match=r"got ndarray.*polars"):
        as_frame(np.ones((2, 2)))
