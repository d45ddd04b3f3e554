"""A frontier's marginal effects: a row for each column, through all of its terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_regularity as pr

pytestmark = pytest.mark.no_model


def simulated(rows=500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=rows),
            "age": rng.integers(20, 71, rows).astype(float),
            "size": rng.lognormal(0, 1.5, rows),
            "kids": rng.integers(0, 4, rows),
            "zone": rng.choice(["a", "b", "c"], rows),
        }
    )
    log_variance = -2 + ((data.age - 45) / 20) ** 2 + 0.6 * (data.zone == "b")
    u = np.abs(rng.normal(size=rows)) * np.exp(log_variance / 2)
    return data.assign(ln_y=1 + 0.5 * data.x + rng.normal(0, 0.1, rows) - u)


DATA = simulated()


def frontier(scale, data=DATA, **options):
    options = {"errors": "half-normal", "draws": 0, "inefficiency_scale": scale} | options
    return pr.fit_frontier("ln_y ~ x", data, "production", **options)


def coefficients(fit, role="inefficiency_scale"):
    return fit.maximum_likelihood().estimates["estimate"].filter(like=role).to_numpy()


def half_normal_mean(fit, *terms):
    first, *rest = coefficients(fit)
    return np.sqrt(2 / np.pi) * np.exp((first + rest @ np.array(terms, dtype=float)) / 2)


def test_a_slope_goes_through_squares_logs_and_products_in_the_mean_and_the_scale():
    mean_terms = "age + I(age**2) + log(size):age"
    fit = frontier("log(size) + zone", errors="truncated-normal", inefficiency_mean=mean_terms)
    m, s = coefficients(fit, "inefficiency_mean"), coefficients(fit)

    def mean_u(age=DATA.age, size=DATA["size"], zone=DATA.zone):
        mean = m[0] + m[1] * age + m[2] * age**2 + m[3] * np.log(size) * age
        scale = np.exp(
            (s[0] + s[1] * np.log(size) + s[2] * (zone == "b") + s[3] * (zone == "c")) / 2
        )
        return stats.truncnorm.mean(-mean / scale, np.inf, mean, scale)

    size = DATA["size"]
    expected = {
        "age": (mean_u(age=DATA.age + 1e-3) - mean_u(age=DATA.age - 1e-3)) / 2e-3,
        "size": (mean_u(size=size * 1.0001) - mean_u(size=size * 0.9999)) / (2e-4 * size),
        "zone[T.b]": mean_u(zone="b") - mean_u(zone="a"),
        "zone[T.c]": mean_u(zone="c") - mean_u(zone="a"),
    }
    effects = fit.marginal_effects()["mean"]
    assert list(effects.index) == list(expected)
    assert_allclose(effects, [each.mean() for each in expected.values()], rtol=1e-4)


def test_a_column_with_one_term_is_measured_in_that_term():
    fit = frontier("log(size) + age")
    means = half_normal_mean(fit, np.log(DATA["size"]), DATA.age)
    effects = fit.marginal_effects()["mean"]
    assert list(effects.index) == ["log(size)", "age"]
    assert_allclose(effects, coefficients(fit)[1:] / 2 * means.mean())


def test_the_standard_error_is_the_delta_methods():
    fit = frontier("age + I(age**2)")
    peak = fit._frontier.peak(fit._imposed.domain)
    powers, slopes = np.array([1, 65, 65**2]), np.array([0, 1, 130])
    g = coefficients(fit)
    mean = np.sqrt(2 / np.pi) * np.exp(g @ powers / 2)
    gradient = mean / 2 * (slopes + g @ slopes * powers / 2)
    value, error = mean * g @ slopes / 2, np.linalg.norm(gradient @ peak.scale[2:5])
    row = fit.marginal_effects(pd.DataFrame({"age": [65]})).loc["age"]
    half = stats.norm.ppf(0.95) * error
    assert_allclose(row, [value, error, value - half, value + half], rtol=1e-4)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("age + I(age**2) + I(age**3)", "bs(age, df=3)"),
        ("age + I(age**2)", "poly(age, 2)"),
        ("age + I(age**2)", "center(age) + I(age.pow(2))"),
        ("zone * age", "C(zone, Sum) * age"),
    ],
)
def test_two_ways_to_write_one_model_have_the_same_effects(first, second):
    assert_allclose(*(frontier(t).marginal_effects() for t in (first, second)), rtol=2e-3)


@pytest.mark.parametrize(
    ("scale", "names"),
    [
        ("C(kids)", ["C(kids)[T.1.0]", "C(kids)[T.2.0]", "C(kids)[T.3.0]"]),
        ("C(zone, Treatment('b'))", [f"C(zone, Treatment('b'))[T.{z}]" for z in "ac"]),
        ("C(zone, Sum)", ["zone[T.b]", "zone[T.c]", "C(zone, Sum)[S.a]", "C(zone, Sum)[S.b]"]),
        ("I(zone == 'b')", ["I(zone == 'b')"]),
        ("I(zone != 'b')", ["I(zone != 'b')"]),
        ("I(size / age)", ["I(size / age)"]),
        ("age:kids", ["age", "kids", "age:kids"]),
        ("age + zone:age", ["age", "zone[T.b]", "zone[T.c]"]),
        ("I(age > 60) * kids", ["I(age > 60)", "kids"]),
        ("C(age > 60)", ["C(age > 60)[T.True]"]),
        ("sqrt(kids) + kids", ["kids"]),
    ],
)
def test_the_rows_names(scale, names):
    effects = frontier(scale).marginal_effects(DATA[DATA.kids > 0])
    assert list(effects.index) == names and (effects["sd"] > 0).all()


def test_a_jump_is_no_part_of_a_slope():
    fit = frontier("age + I(age > 60)")
    means = half_normal_mean(fit, DATA.age, DATA.age > 60)
    effects = fit.marginal_effects()["mean"]
    assert list(effects.index) == ["age", "I(age > 60)"] and (DATA.age == 60).any()
    assert_allclose(effects, coefficients(fit)[1:] / 2 * means.mean(), rtol=1e-6)


def test_averages_use_the_sampling_weights():
    data = DATA.assign(w=1 + 3 * (DATA.age > 50))
    fit = frontier("age + I(age**2)", data=data, sampling_weights="w")
    repeated = fit.marginal_effects(data.loc[data.index.repeat(data["w"])].assign(w=1))
    assert_allclose(fit.marginal_effects(), repeated, rtol=1e-6)
    assert_allclose(fit.marginal_effects(data), repeated, rtol=1e-6)
    with pytest.raises(pr.DataError, match="'w' is missing"):
        fit.marginal_effects(DATA)


def test_a_term_that_needs_all_the_rows_does_not_stop_other_columns():
    by_hand = frontier("I((age - age.mean()) / age.std()) + zone").marginal_effects()
    assert_allclose(by_hand, frontier("scale(age) + zone").marginal_effects(), rtol=1e-4)
