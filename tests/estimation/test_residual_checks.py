"""What a summary says of the residuals, against least squares in NumPy. All data are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulations import two_inputs

import pymc_regularity as pr

pytestmark = pytest.mark.no_model

PANEL = {"entity": "firm", "time": "year"}


def costs(errors):
    """A Cobb-Douglas cost for each firm and year of ``errors``."""
    firm, year = np.divmod(np.arange(errors.size), errors.shape[1])
    a = np.exp(np.random.default_rng(0).normal(size=errors.size))
    cost = a**0.4 * np.exp(1 + 0.1 * errors.ravel())
    return pd.DataFrame({"firm": firm, "year": year, "a": a, "b": 1.0, "cost": cost})


def serial(rho, firms, years):
    """Errors whose correlation with the year before is very nearly ``rho``: a wave."""
    phases = np.linspace(0, 2 * np.pi, firms, endpoint=False)[:, None]
    return np.cos(np.arccos(rho) * np.arange(years) + phases)


def summary(data, trend=None, **options):
    form = pr.CobbDouglas(["a", "b"], trend=trend)
    return pr.fit(form, data, cost="cost", region=None, draws=0, **options).summary()


def statistics(summary):
    return next(t for title, t in summary.tables.items() if title.startswith("Equations")).iloc[0]


def least_squares(data):
    x, y = np.c_[np.ones(len(data)), np.log(data.a)], np.log(data.cost).to_numpy()
    return x, y, y - x @ np.linalg.lstsq(x, y)[0]


@pytest.mark.parametrize("firms", [1, 2, 8])
def test_the_table_of_equations(firms):
    rng = np.random.default_rng(1)
    data = costs(rng.normal(size=(firms, 12)).cumsum(axis=1))
    _, y, residuals = least_squares(data)
    by_firm = residuals.reshape(firms, 12)
    now, before = by_firm[:, 1:].ravel(), by_firm[:, :-1].ravel()
    expected = {
        "R2": 1 - residuals.var() / y.var(),
        "rms error": residuals.std(),
        "serial correlation": now @ before / np.sqrt((now @ now) * (before @ before)),
        "Durbin-Watson": (len(y) - 1) * np.mean((now - before) ** 2) / (residuals @ residuals),
    }
    if firms > 1:
        products = (by_firm.T @ by_firm / firms)[~np.eye(12, dtype=bool)]
        expected["within-entity correlation"] = products.mean() / residuals.var()
    found = statistics(summary(data.sample(frac=1, random_state=0), **PANEL))
    assert list(found.index) == list(expected)
    assert_allclose(found, list(expected.values()), rtol=1e-6)


@pytest.mark.parametrize(
    ("rho", "years", "options", "advice"),
    [
        (0.3, 400, {"time": "year"}, "For a time series use errors='ar1'"),
        (0.2, 400, {"time": "year"}, None),  # significant, but too small to matter
        (0.5, 36, {"time": "year"}, "in the order of 'year'"),
        (0.3, 36, {"time": "year"}, None),  # large, but under 2.5 standard errors
        (-0.6, 100, {"time": "year"}, "in the order of 'year' (-0.60"),
        (0.6, 100, {}, "in the order of the rows"),
        (-0.6, 100, {}, None),  # rows in an unknown order may well alternate
        (-0.6, 100, {"trend": "year"}, "in the order of 'year'"),
        (0.6, 100, PANEL, "Use errors='ar1' with time=, or errors='clustered'"),
    ],
)
def test_serial_correlation_is_named_when_it_is_both_clear_and_large(rho, years, options, advice):
    text = "\n".join(summary(costs(serial(rho, 1, years)), **options).lines)
    assert ("NOT INDEPENDENT" in text and advice in text) if advice else "INDEPENDENT" not in text


def test_correlations_are_about_the_mean_where_no_intercept_takes_it_out():
    data = costs(np.random.default_rng(1).normal(size=(10, 10)))
    form = pr.CobbDouglas(["a", "b"]).restrict({"intercept": 0})
    fit = pr.fit(form, data, cost="cost", region=None, draws=0, **PANEL)
    errors = fit.residuals().to_numpy().reshape(10, 10)
    correlation = np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1]
    found = statistics(fit.summary())
    assert errors.mean() > 5 * errors.std()
    assert found["serial correlation"] == pytest.approx(correlation, abs=0.02)
    assert abs(found["within-entity correlation"]) < 3 / np.sqrt(450)


def test_dependence_in_one_equation_of_two_is_named():
    rng = np.random.default_rng(0)
    data = two_inputs(rng, 200).assign(firm=np.arange(200) // 5, year=np.arange(200) % 5)
    data["x2"] += rng.uniform(0, 1, 40)[data.firm]
    form = pr.GeneralizedLeontief(["p1", "p2"])
    fit = pr.fit(form, data, quantities=["x1", "x2"], region=None, draws=0, **PANEL)
    assert len(re.findall(r"correlated.*\(0\.\d\d in p2\)", str(fit.summary()))) == 2


def test_a_trend_that_repeats_does_not_order_the_rows():
    data = costs(serial(0.6, 1, 100)).assign(decade=np.arange(100) // 10)
    assert "in the order of the rows" in str(summary(data, trend="decade"))


def test_dependence_that_one_rho_leaves_is_named():
    assert "One rho does not" in str(summary(costs(serial(0.8, 1, 100)), time="year", errors="ar1"))


@pytest.mark.parametrize(
    ("correlation", "firms", "years", "named"),
    [
        (0.2, 100, 4, True),  # a design effect of 1 + 3 * 0.2
        (0.13, 100, 4, False),  # significant, but with a design effect under 1.5
        (0.4, 10, 4, True),  # 60 pairs of rows: 3.1 standard errors
        (0.25, 10, 4, False),  # 1.9 standard errors
    ],
)
def test_correlation_within_entities_is_named_when_it_is_both_clear_and_large(
    correlation, firms, years, named
):
    noise = np.random.default_rng(1).normal(size=(firms, years))
    noise -= noise.mean(axis=0)
    covariance = correlation + (1 - correlation) * np.eye(years)
    data = costs(np.linalg.qr(noise)[0] @ np.linalg.cholesky(covariance).T)
    found = summary(data, entity="firm")
    assert statistics(found)["within-entity correlation"] == pytest.approx(correlation, abs=0.03)
    assert ("rows of one 'firm' are correlated" in str(found)) == named


@pytest.mark.parametrize("options", [{"effects": "fixed"}, {"errors": "clustered"}])
def test_dependence_that_is_modelled_is_not_named(options):
    """Fixed effects on three years give even independent errors a serial correlation of -1/2."""
    rng = np.random.default_rng(1)
    data = costs(rng.normal(size=(100, 3)) + 3 * rng.normal(size=(100, 1)))
    assert "NOT INDEPENDENT" in str(summary(data, **PANEL))
    assert "NOT INDEPENDENT" not in str(summary(data, **PANEL, **options))


def test_rows_that_have_no_neighbour_have_no_serial_correlation():
    found = summary(costs(np.random.default_rng(1).normal(size=(30, 1))), **PANEL)
    assert np.isnan(statistics(found)["serial correlation"]) and "INDEPENDENT" not in str(found)


@pytest.mark.parametrize(("outlier", "named"), [(2, False), (3, True), (30, True)])
def test_a_dominant_row_is_named_with_its_cooks_distance(outlier, named):
    data = costs(np.random.default_rng(1).normal(size=(1, 30)))
    data.loc[7, ["a", "cost"]] = np.exp([3, 1 + 0.4 * 3 + 0.1 * outlier])
    x, y, _ = least_squares(data)
    others = data.index != 7
    without = np.linalg.lstsq(x[others], y[others])[0]
    moved = x @ (np.linalg.lstsq(x, y)[0] - without)
    # In the variance that is left when the row's own squared residual is taken out
    residuals = least_squares(data)[2]
    distance = moved @ moved / 2 / (np.sum(residuals[others] ** 2) / 30)
    found = re.search(r"dominated by row 7 \(Cook's distance up to (\S+)\)", str(summary(data)))
    assert bool(found) == named == (distance > 2)
    assert not named or float(found[1]) == pytest.approx(distance, rel=0.005)
