"""New rows are read as the fit read its own, and what matches nothing is reported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulations import PANEL_COLUMNS, frontier_panel, leontief_panel

import pymc_regularity as pr
from pymc_regularity.estimation.layout import NEW_ROWS, Layout

pytestmark = pytest.mark.no_model


def by_firm(ids):
    return Layout(pd.DataFrame({"firm": ids}), "firm")


def found(known, given):
    layout = by_firm(known)
    codes = layout.entities_of(pd.DataFrame({"firm": given}), NEW_ROWS)
    return [layout.labels[code] if code >= 0 else None for code in codes]


@pytest.mark.parametrize("known", [["001001", "001002"], [1001, 1002], [1001.0, 1002.0]])
@pytest.mark.parametrize(
    "given", ["001002", 1002, 1002.0, "1002.0", " 1002", "1,002", "'001002", '="001002"']
)
def test_an_id_is_found_however_a_file_spelt_it(known, given):
    assert found(known, [given]) == [known[1]]


def test_long_ids_are_matched_in_every_digit():
    known = [2**63 + 1, 2**63 + 2]
    assert found(known, [str(known[1])]) == [known[1]]


def test_a_number_that_could_be_either_of_two_ids_is_refused():
    with pytest.warns(pr.DataWarning, match="'01' and '1' count as different"):
        layout = by_firm(["01", "1"])
    assert layout.entities_of(pd.DataFrame({"firm": ["1", "01"]}), NEW_ROWS).tolist() == [1, 0]
    with pytest.raises(pr.DataError, match=r"any of \['01', '1'\].*dtype=str"):
        layout.entities_of(pd.DataFrame({"firm": [1]}), NEW_ROWS)


@pytest.mark.parametrize(
    ("known", "given", "cause"),
    [
        (["Acme", "Bolt"], ["Bolt", "ACME"], "row 1.*Did you mean 'Acme'"),
        (["Acme", "Bolt"], [1, 2], "rows 0, 1.*None matches"),
        ([123456789012345678, 5], [5, 1.23457e17], "row 1.*lost their last digits"),
    ],
)
def test_an_unknown_id_is_reported_with_its_likely_cause(known, given, cause):
    with pytest.warns(pr.DataWarning, match=cause):
        assert found(known, given)[1] is None


LONG = 123456789012345678 + 1111111111111 * np.arange(9)


@pytest.mark.parametrize(
    "ids",
    [LONG.astype(float), LONG // 1000 * 1000, ["1.23E+17", "1.24E+17"], [1.23457e11, 1.23458e11]],
)
def test_ids_that_lost_digits_are_reported(ids):
    with pytest.warns(pr.DataWarning, match="lost their last digits"):
        by_firm(ids)


@pytest.mark.parametrize("ids", [LONG, LONG.astype(str), (LONG // 10**5).astype(float)])
def test_long_ids_that_are_whole_are_not(ids):
    assert by_firm(ids).entities == len(LONG)


HISTORY = pd.DataFrame({"firm": [7, 7, 8, 8], "t": [2001, 2002, 2001, 2002]})


def gaps_of(fitted, new):
    layout = Layout(HISTORY.assign(t=fitted), "firm", "t")
    rows = pd.DataFrame({"firm": 8, "t": new})
    return layout.new_rows(rows, NEW_ROWS, with_history=True).gaps.tolist()


YEAR_ENDS = pd.to_datetime(["2001-12-31", "2002-12-31"] * 2)
SEASONS = pd.Categorical(["sown", "grown"] * 2, ["sown", "grown", "cut"], ordered=True)


@pytest.mark.parametrize(
    ("fitted", "new", "gaps"),
    [
        (HISTORY.t, ["2003", "2005"], [1, 3]),
        (YEAR_ENDS, ["2004-01-02", "2005-06-30"], [1, 3]),
        (YEAR_ENDS, [2003, 2005], [1, 3]),
        (YEAR_ENDS, [37986], [1]),
        (YEAR_ENDS, pd.period_range("2003", "2004", freq="Y"), [1, 2]),
        (["2001Q3", "2001Q4"] * 2, pd.to_datetime(["2002-01-01", "2002-03-31"]), [1, 1]),
        ([200111, 200112] * 2, ["2002-02"], [2]),
        (["30/11/2001", "31/12/2001"] * 2, ["01/03/2002"], [3]),
        (["2009/10", "2010/11"] * 2, ["2011/12"], [1]),
        (SEASONS, ["cut"], [1]),
        (SEASONS, pd.Categorical(["cut"], ordered=True), [1]),
        (SEASONS, pd.Categorical(["sold"], [*SEASONS.categories, "sold"], ordered=True), [2]),
    ],
)
def test_new_times_go_on_the_fitted_scale(fitted, new, gaps):
    assert gaps_of(fitted, new) == gaps


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (SEASONS, ["cut", "sold"], "'sold' in row 1.*ordered categories"),
        (HISTORY.t - 2000, YEAR_ENDS, "no place among the fitted times, such as 1"),
        (YEAR_ENDS, [3], "no place"),
        (HISTORY.t, [2002.5], "not a whole number of periods"),
        (["2001-01", "2001-02"] * 2, ["01/03/2002"], "day/month/year or as month/day/year"),
    ],
)
def test_new_times_with_no_certain_place_are_refused(fitted, new, message):
    with pytest.raises(pr.DataError, match=message):
        gaps_of(fitted, new)


def test_a_time_that_is_counted_from_elsewhere_is_reported():
    with pytest.warns(pr.DataWarning, match="far from the fitted times, 2001 to 2002"):
        gaps_of(HISTORY.t, [3])


PANEL = leontief_panel(np.random.default_rng(0), firms=10)


def located(rows, **options):
    form, ids = pr.GeneralizedLeontief(list("abc")), {"entity": "firm", "time": "year"}
    fit = pr.fit(form, PANEL, region=None, draws=0, **PANEL_COLUMNS, **ids, **options)
    return fit._fitted._locate(rows).rows


@pytest.mark.parametrize(
    ("rows", "message", "matters_to_effects"),
    [
        (PANEL.rename(columns={"firm": "Firm"}), "'firm' is missing.*Did you mean 'Firm'", True),
        (PANEL.assign(firm="another"), "matches no fitted id", True),
        (PANEL.drop(columns="year"), "'year' is missing.*no earlier error", False),
    ],
)
def test_what_is_not_found_is_reported_only_where_it_matters(rows, message, matters_to_effects):
    located(rows)
    with pytest.warns(pr.DataWarning, match=message):
        assert not located(rows, errors="ar1").gaps.any()
    if matters_to_effects:
        with pytest.warns(pr.DataWarning, match=message):
            assert (located(rows, effects="fixed").codes == -1).all()
    else:
        assert (located(rows, effects="fixed").codes >= 0).all()


def test_a_shifters_levels_are_found_however_a_file_spelt_them():
    data = PANEL.assign(zone=np.resize(["01", "02", "10"], len(PANEL)))
    form = pr.GeneralizedLeontief(list("abc"), shifters=["zone"]).with_categories(data)
    dummies = form.read(data.head(3).assign(zone=[10.0, 1.0, 2.0]))[:, -2:]
    assert_array_equal(dummies, [[0, 1], [0, 0], [1, 0]])
    with pytest.raises(pr.DataError, match="the level '3'"):
        form.read(data.assign(zone=3))


FARMS = frontier_panel(np.random.default_rng(0), eta=0.1)


def error_law(inefficiency):
    options = {"entity": "farm", "time": "year", "inefficiency": inefficiency, "draws": 0}
    fit = pr.fit_frontier("log(y) ~ log(x)", FARMS, "production", errors="half-normal", **options)
    return fit._fitted.errors


def test_scenarios_may_repeat_a_row_but_scores_may_not():
    grid = FARMS.iloc[[1, 1, 2]].reset_index(drop=True)
    decay = error_law("decay")
    assert_allclose(decay.rows_of(grid).lags, [3, 3, 2])
    assert_allclose(decay.rows_of(grid.drop(columns="farm")).lags, [3, 3, 2])
    with pytest.raises(pr.DataError, match="'year' is missing"):
        decay.rows_of(grid.drop(columns="year"))
    with pytest.raises(pr.DataError, match="repeated in rows 0, 1"):
        decay.scored_rows_of(grid)
    with pytest.warns(pr.DataWarning, match="repeated in rows 0, 1"):
        error_law("constant").scored_rows_of(grid)


def test_scores_without_their_entities_are_reported():
    law, rows = error_law("constant"), FARMS.iloc[[0, 1, 5]]
    assert law.scored_rows_of(rows.set_index(["farm", "year"])).groups.tolist() == [0, 0, 1]
    with pytest.warns(pr.DataWarning, match="'farm' is missing.*entity of its own"):
        assert law.scored_rows_of(rows.drop(columns="farm")).groups.tolist() == [0, 1, 2]
