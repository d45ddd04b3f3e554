"""Time as people write it gives the periods that they mean, or is refused with its readings."""

import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulations import PANEL_COLUMNS, frontier_panel, leontief_panel

import pymc_regularity as pr
from pymc_regularity.estimation.layout import Layout

pytestmark = pytest.mark.no_model

# Twelve firms, each with 30 periods less a few
FIRM, T = np.divmod(np.flatnonzero(np.arange(360) % 7 != 3), 30)
JITTER = np.random.default_rng(0).random(len(T))


def dates(year, month=12, day=31):
    return pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}))


def days(counts, start="2001-01-01"):
    return pd.Series(pd.Timestamp(start) + pd.to_timedelta(counts, "D"))


def text(pattern, *columns):
    return [pattern.format(*values) for values in zip(*columns, strict=True)]


def serial(when, epoch="1899-12-30"):
    return (when - pd.Timestamp(epoch)).dt.days


def nearest_saturday(when):
    return when + pd.to_timedelta((8 - when.dt.day_of_week) % 7 - 3, "D")


def layout_of(times, firms=FIRM):
    return Layout(pd.DataFrame({"firm": firms, "t": times}), "firm", "t")


YEAR = 1985 + T
ENDS = dates(YEAR)
QUARTERS, MONTHS = (2001 + T // 4, T % 4 + 1), (2001 + T // 12, T % 12 + 1)
MONTH_ENDS = dates(*MONTHS, 1) + pd.offsets.MonthEnd()
SPELLINGS = {
    "years": (YEAR, "a year"),
    "every fifth year": (1900 + 5 * T, "5 years"),
    "twelfths": ((1975 + T / 12).round(3), "a month"),
    "decimals": ([Decimal(int(year)) for year in YEAR], "a year"),
    "counted": (3 * T, "a step of 3"),
    "partly labelled": (pd.Categorical.from_codes(T, ["base", *range(1, 30)], True), "one label"),
    "53 weeks a year": (100 * (2001 + (T + 40) // 53) + (T + 40) % 53 + 1, "a step of 1"),
    "year ends": (ENDS, "a year"),
    "a day early": (ENDS - pd.to_timedelta(1 * (JITTER < 0.01), "D"), "a year"),
    "before 1 January": (dates(YEAR, 1, 1) - pd.to_timedelta(1 * (JITTER < 0.05), "D"), "a year"),
    "one in June": (dates(YEAR, np.where(FIRM == 0, 6, 12), 30), "a year"),
    "every month closes a year": (dates(YEAR, FIRM + 1, 28), "a year"),
    "March closes the year before": (dates(YEAR + FIRM % 2, 12 - 9 * (FIRM % 2)), "a year"),
    "52 or 53 weeks": (nearest_saturday(ENDS), "a year"),
    "one with 52 or 53 weeks": (ENDS.where(FIRM != 1, nearest_saturday(ENDS)), "a year"),
    "December to March": (ENDS.where((FIRM != 1) | (T < 9), dates(YEAR + 1, 3)), "a year"),
    "June to December": (ENDS.where((FIRM != 1) | (T > 9), dates(YEAR, 6, 30)), "a year"),
    "visits in spring": (dates(YEAR, 3, 1) + pd.to_timedelta(JITTER * 90 // 1, "D"), "a year"),
    "visits in winter": (dates(YEAR, 10, 1) + pd.to_timedelta(JITTER * 250 // 1, "D"), "a year"),
    "visits all year": (dates(YEAR, 1, 1) + pd.to_timedelta(JITTER * 365 // 1, "D"), "a year"),
    "years with fractions": (YEAR + 0.5 * (FIRM == 0), "a year"),
    "biennial": (dates(1950 + 2 * T, 3 + (JITTER * 4).astype(int), 9), "2 years"),
    "half-years": (dates(2001 + T // 2, 6 + 6 * (T % 2), 30), "a half-year"),
    "18 months": (dates(1960 + 18 * T // 12, 18 * T % 12 + 1, 1), "3 half-years"),
    "13 weeks": (days(91 * T), "a quarter"),
    "month ends": (MONTH_ENDS, "a month"),
    "last working days": (dates(*MONTHS, 1) + pd.offsets.BMonthEnd(), "a month"),
    "4-4-5 weeks": (days(28 * T + 7 * (T // 3)), "a month"),
    "28 days": (days(28 * T), "4 weeks"),
    "about 28 days": (days(28 * T + JITTER * 3 // 1), "4 weeks"),
    "weeks with holidays": (days(7 * T - (JITTER < 0.1)), "a week"),
    "days": (days(T), "a day"),
    "days at any hour": (days(T + 0.3 + JITTER / 2), "a day"),
    "hours": (days(T / 24).dt.round("s"), "an hour"),
    "date objects": (ENDS.dt.date, "a year"),
    "a time zone": (dates(*MONTHS, 1).dt.tz_localize("Asia/Tokyo"), "a month"),
    "midnights in UTC": (
        dates(*MONTHS, 1).dt.tz_localize("Europe/London").dt.tz_convert("UTC"),
        "a month",
    ),
    "Arrow dates": (ENDS.dt.date.astype("date32[pyarrow]"), "a year"),
    "Arrow times": (ENDS.astype("timestamp[us][pyarrow]"), "a year"),
    "Periods": (pd.PeriodIndex.from_ordinals(T, freq="Q-JAN"), "a quarter"),
    "Excel days": (serial(ENDS), "a year"),
    "Stata days": (serial(MONTH_ENDS, "1960-01-01"), "a month"),
    "20011231": (ENDS.dt.strftime("%Y%m%d").astype(int), "a year"),
    "200112": (100 * MONTHS[0] + MONTHS[1], "a month"),
    "2001.12": (MONTHS[0] + MONTHS[1] / 100, "a month"),
    "20014": (10 * QUARTERS[0] + QUARTERS[1], "a quarter"),
    "2001.4": ((QUARTERS[0] + QUARTERS[1] / 10).astype("float32"), "a quarter"),
    "200152": (days(7 * T, "2004-10-07").dt.strftime("%G%V").astype(int), "a week"),
    "2001-W05": (days(7 * T, "2001-10-04").dt.strftime("%G-W%V"), "a week"),
    "2001Q1": (text("{}Q{}", *QUARTERS), "a quarter"),
    "Q1 2001": (text("Q{1} {0}", *QUARTERS), "a quarter"),
    "2001:1": (text("{}:{}", *QUARTERS), "a quarter"),
    "2001m3": (text("{}m{}", *MONTHS), "a month"),
    "2001-03": (text("{}-{:02}", *MONTHS), "a month"),
    "2001.1 and 2001.10": (text("{}.{}", *MONTHS), "a month"),
    "Mar-01": (MONTH_ENDS.dt.strftime("%b-%y"), "a month"),
    "two digits, over 2000": (YEAR % 100, "a year, read as years of two digits"),
    "'99' and '00'": (text("{:02}", YEAR % 100), "a year"),
    "199798": (100 * YEAR + (YEAR + 1) % 100, "a year, read as split years"),
    "200102": (100 * (YEAR + 16) + (YEAR + 17) % 100, "a year, read as split years"),
    "19971998": (10_000 * YEAR + YEAR + 1, "a year"),
    "9798": (100 * (YEAR % 100) + (YEAR + 1) % 100, "a year"),
    "9912": (100 * ((99 + T // 12) % 100) + T % 12 + 1, "a month"),
    "May closes the year before": (dates(YEAR + FIRM % 2, 12 - 7 * (FIRM % 2)), "a year"),
    "FY2001": (text("FY{}", YEAR), "a year"),
    "FY01": (text("FY{:02}", YEAR % 100), "a year"),
    "2001/02": (text("{}/{:02}", YEAR, (YEAR + 1) % 100), "a year"),
    "ISO": (ENDS.dt.strftime("%Y-%m-%dT00:00:00+01:00"), "a year"),
    "day first": (MONTH_ENDS.dt.strftime("%d.%m.%Y"), "a month"),
    "month first": (MONTH_ENDS.dt.strftime("%m/%d/%Y 12:00 AM"), "a month"),
    "either first": (dates(YEAR, 7, 1).dt.strftime("%d/%m/%Y"), "a year"),
    "two digits from 1947": (dates(1947 + T).dt.strftime("%m/%d/%y"), "a year"),
    "Stata's text": (ENDS.dt.strftime("%d%b%Y").str.lower(), "a year"),
    "in words": (ENDS.dt.strftime("%A, %B %dst, %Y"), "a year"),
    "labelled years": (pd.Categorical((1900 + 2 * T).astype(str), ordered=True), "2 years"),
    "waves, by alphabet": (pd.Categorical(text("wave {}", T), ordered=True), "a step of 1"),
    "labels": (
        pd.Categorical.from_codes(T, [*"zyxwvutsrqponmlkjihgfedcbaZYXW"], True),
        "one label",
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_periods_that_were_meant(name):
    times, period = SPELLINGS[name]
    frame = pd.DataFrame({"firm": FIRM, "t": times, "truth": T}).sample(frac=1, random_state=0)
    layout = Layout(frame, "firm", "t")
    assert_array_equal(layout.periods, frame["truth"])
    assert layout.describe_period().startswith(f"one period is {period}")
    assert layout.period_labels.name == "t" and layout.period_labels.nunique() == 30
    assert_array_equal(Layout(pd.DataFrame(layout.columns), "firm", "t").periods, frame["truth"])
    # The last periods, as new rows, and one row alone
    early = Layout(frame[frame["truth"] < 27], "firm", "t")
    for rows in (frame[frame["truth"] >= 25], frame.head(1)):
        assert_array_equal(early.periods_of(rows, "the new rows"), rows["truth"])


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("years", [1985, 1986]),
        ("one in June", [1985, 1986]),
        ("52 or 53 weeks", [1985, 1986]),
        ("before 1 January", [1985, 1986]),
        ("biennial", [1950, 1952]),
        ("half-years", ["2001H1", "2001H2"]),
        ("month ends", ["2001-01", "2001-02"]),
        ("28 days", ["2001-01-01", "2001-01-29"]),
        ("Q1 2001", ["Q1 2001", "Q2 2001"]),
        ("200112", [200101, 200102]),
    ],
)
def test_periods_have_readable_labels(name, labels):
    assert layout_of(SPELLINGS[name][0]).period_labels[:2].tolist() == labels


def test_a_short_year_between_two_year_ends_is_a_period():
    changing = pd.to_datetime(["1999-06-30", "2000-06-30", "2000-12-31", "2001-12-31"])
    layout = layout_of([*ENDS, *changing], [*FIRM, *[99] * 4])
    assert layout.gaps[-4:].tolist() == [0, 1, 1, 1]
    assert_array_equal(layout.periods[:-4], T)


@pytest.mark.parametrize("waves", [2, 3])
def test_a_short_survey_with_visits_all_year_has_its_waves(waves):
    home, wave = np.divmod(np.arange(500 * waves), waves)
    day = np.random.default_rng(0).integers(365, size=len(home))
    layout = layout_of(dates(2001 + wave, 1, 1) + pd.to_timedelta(day, "D"), home)
    assert_array_equal(layout.periods, wave)


@pytest.mark.parametrize(
    ("starts", "window", "periods"),
    [
        (["2008-10", "2010-10", "2012-10", "2014-10"], 330, [0, 1, 2, 3]),
        (["2001-03", "2003-03", "2006-03", "2010-03"], 150, [0, 2, 5, 9]),
    ],
)
def test_waves_that_are_years_apart_are_periods(starts, window, periods):
    home, wave = np.divmod(np.arange(1200), 4)
    day = np.random.default_rng(0).integers(window, size=1200)
    layout = layout_of(pd.to_datetime(starts)[wave] + pd.to_timedelta(day, "D"), home)
    assert_array_equal(layout.periods, np.array(periods)[wave])


def test_a_date_or_a_period_finds_its_place_among_plain_years():
    for time in (pd.Timestamp("1990-12-31"), pd.Period("1990")):
        assert layout_of(YEAR).periods_of(pd.DataFrame({"t": [time]}), "the new rows") == [5]


def test_dates_with_no_calendar_are_counted_in_days():
    counts = np.random.default_rng(1).integers(1, 60, len(T)).cumsum()
    layout = layout_of(days(counts))
    assert_array_equal(layout.periods, counts - counts[0])
    assert layout.describe_period() == "one period is a day"


@pytest.mark.parametrize("first", [0, 1947, 12_001, 200_113, 10**9])
def test_consecutive_numbers_are_no_code(first):
    assert_array_equal(layout_of(first + T).periods, T)
    assert_array_equal(layout_of(first + 7 * T).times, 7 * T)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (dates(*MONTHS, 1).dt.strftime("%d/%m/%Y"), "day/month/year or as month/day/year.*format="),
        (100 * QUARTERS[0] + QUARTERS[1], "quarters or as months"),
        (10 * (2001 + T // 2) + T % 2 + 1, "half-years or as quarters"),
        (100 * (2001 + T // 13) + T % 13 + 1, "13 periods a year"),
        (ENDS.mask(np.arange(len(T)) == 1, dates(YEAR - 1, 12, 30)), "a year.*rows 0, 1.*shorter"),
        (ENDS.astype(str).mask(np.arange(len(T)) == 5, "soon"), "'soon' in row 5.*like '19"),
        (ENDS.astype(str).mask(np.arange(len(T)) == 5, " "), "missing values in row 5"),
        (text("{}", ["abcdefghijklmnopqrstuvwxyzABCD"[t] for t in T]), "ordered=True"),
    ],
)
def test_what_has_two_readings_or_none_is_refused(times, message):
    with pytest.raises(pr.DataError, match=message):
        _ = layout_of(times).periods


PANEL = leontief_panel(np.random.default_rng(0), firms=12, years=8, rho=0.6, keep=0.9)
FORM = pr.GeneralizedLeontief(list("abc"))


def fit_with(times, **options):
    options = {"entity": "firm", "time": "year", "errors": "ar1", "draws": 0} | options
    return pr.fit(FORM, PANEL.assign(year=times), region=None, **PANEL_COLUMNS, **options)


def test_a_fit_says_what_a_period_is_and_keeps_its_text(tmp_path):
    t = PANEL.year - 1998
    fit = fit_with(text("{}Q{}", 2001 + t // 4, t % 4 + 1))
    assert fit.rho() == pytest.approx(fit_with(t).rho())
    assert "one period is a quarter" in str(fit.summary())
    fit.save(tmp_path / "fit.nc")
    for copy in (pr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    ("dates_as", "ids_as"),
    [
        ("%Y-%m-%d", "{:06}"),
        ("%d/%m/%Y", "{}.0"),
        ("%m/%d/%y %H:%M", "{:,}"),
        ("%d-%b-%y", '="{:06}"'),
        ("%Y%m%d", "'{}"),
        (None, "{:.5E}"),
    ],
)
def test_a_csv_file_gives_one_fit_however_a_spreadsheet_saved_it(dates_as, ids_as):
    ends, ids = dates(PANEL.year), 1001 + PANEL.firm.str[5:].astype(int)
    saved = PANEL.assign(
        year=ends.dt.strftime(dates_as) if dates_as else serial(ends), firm=ids.map(ids_as.format)
    )
    data = pd.read_csv(io.StringIO(saved.to_csv(index=False)))
    options = {"entity": "firm", "time": "year", "errors": "ar1", "region": None, "draws": 0}
    fit = pr.fit(FORM, data, **PANEL_COLUMNS, **options)
    assert fit.rho() == pytest.approx(fit_with(PANEL.year).rho(), abs=1e-5)


def test_a_long_jump_in_plain_numbers_is_reported():
    with pytest.warns(pr.DataWarning, match="jumps from 3 to 2004"):
        fit_with(PANEL.year.mask(PANEL.year < 2004, PANEL.year - 2000))


def test_scattered_visits_get_no_effect_for_each_day():
    counts = np.random.default_rng(0).integers(1, 400, len(PANEL))
    visits = days(pd.Series(counts, PANEL.index).groupby(PANEL.firm).cumsum().to_numpy())
    with pytest.raises(pr.DataError, match="two readings for effects='two-way'"):
        fit_with(visits.to_numpy(), errors="independent", effects="two-way")


def test_ids_may_be_arrow_integers():
    layout = layout_of(YEAR, pd.array(FIRM, "int32[pyarrow]"))
    assert_array_equal(layout.codes, FIRM)


def test_a_sign_that_the_data_cannot_tell_is_reported():
    with pytest.warns(pr.DataWarning, match="cannot tell the sign of rho"):
        fit = fit_with(2 * PANEL.year + (PANEL.firm == "firm 0"))
    assert "sign of rho" in str(fit.summary())


@pytest.mark.parametrize("options", [{}, {"effects": "fixed"}])
def test_a_time_that_only_informs_the_summary_may_have_two_readings(options):
    codes = 100 * (PANEL.year // 4 + 1500) + PANEL.year % 4 + 1
    with pytest.raises(pr.DataError, match="quarters or as months"):
        fit_with(codes, **options)
    coded, plain = (fit_with(t, errors="independent", **options) for t in (codes, PANEL.year))
    assert str(coded.summary()) == str(plain.summary())


def test_eta_is_per_unit_of_a_number_and_per_period_of_dates_and_codes():
    data = frontier_panel(np.random.default_rng(0), eta=0.1)

    def eta_and_words(times):
        options = {"entity": "farm", "time": "year", "inefficiency": "decay", "draws": 0}
        rows = data.assign(year=times)
        fit = pr.fit_frontier(
            "log(y) ~ log(x)", rows, "production", errors="half-normal", **options
        )
        return fit.maximum_likelihood().estimates.loc["eta", "estimate"], str(fit.summary())

    eta, t = eta_and_words(data.year)[0], data.year
    for times, factor, period in [
        (1990 + 5 * t, 5, "a year"),
        (dates(2000 + t, 12, 1 + data.farm % 20), 1, "a year"),
        (dates(2000 + 2 * t), 1, "2 years"),
        (20011 + 10 * (t // 4) + t % 4, 1, "a quarter"),
    ]:
        found, summary = eta_and_words(times)
        assert_allclose(factor * found, eta, rtol=1e-3)
        assert f"one period is {period}" in " ".join(summary.split())
