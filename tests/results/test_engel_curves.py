"""Engel curves, against the shares written out in NumPy."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from simulations import two_good_shares

import pymc_regularity as pr

pytestmark = pytest.mark.no_model

FORM = pr.AlmostIdeal({"food": "p", "rest": "q"}, "x")
OPTIONS = {"shares": ["w", "v"], "region": None, "draws": 0}


@pytest.fixture(scope="module")
def data():
    """Simulated."""
    rng = np.random.default_rng(0)
    log_p, log_x = rng.normal(0, 0.2, 200), rng.normal(0, 0.4, 200)
    share = two_good_shares(np.array([0.45, -0.1, 0.1]), log_p, log_x)[0] + rng.normal(0, 0.03, 200)
    return pd.DataFrame(
        {"p": np.exp(log_p), "q": 1.0, "x": np.exp(log_x), "w": share, "v": 1 - share}
    )


@pytest.fixture(scope="module")
def fit(data):
    return pr.fit(FORM, data, **OPTIONS)


def test_shares_and_their_spread(fit):
    def shares(beta):
        return two_good_shares(beta, np.log([1.2, 1.2]), np.log([0.5, 2.0]))[0]

    table = fit.engel_curves({"p": 1.2, "q": 1.0}, [0.5, 2.0])
    assert table.index.names == ["expenditure", "good"]
    mode = fit.mode().coefficients.to_numpy()
    food, slopes = table.xs("food", level="good"), optimize.approx_fprime(mode, shares)
    assert_allclose(food["mean"], shares(mode))
    assert_allclose(table.xs("rest", level="good")["mean"], 1 - shares(mode))
    assert_allclose(food["sd"] ** 2, np.diag(slopes @ fit.covariance() @ slopes.T), rtol=1e-4)


def test_by_default_they_span_the_data_at_its_mean(fit, data):
    food = fit.engel_curves().xs("food", level="good")
    levels = np.sort(data.x)[9:190:10]
    assert_allclose(food.index, levels)
    mode = fit.mode().coefficients.to_numpy()
    expected = two_good_shares(mode, np.full(19, np.log(data.p.mean())), np.log(levels))[0]
    assert_allclose(food["mean"], expected)


def test_the_quantiles_count_sampling_weights(data):
    weighted = data.assign(n=np.where(data.x > data.x.median(), 3.0, 1.0))
    table = pr.fit(FORM, weighted, sampling_weights="n", **OPTIONS).engel_curves()
    assert table.index.unique("expenditure")[4] == np.sort(data.x)[99]  # a quarter of the weight


def test_the_plot_shows_the_table(fit):
    ax = pr.plots.engel_curves(fit)
    food = fit.engel_curves().xs("food", level="good")
    assert [line.get_label() for line in ax.lines] == ["food", "rest"]
    assert_allclose(ax.lines[0].get_data(), [food.index, food["mean"]])
    plt.close("all")


def test_bad_input(fit, data):
    with pytest.raises(pr.DataError, match="one point"):
        fit.engel_curves(data)
    with pytest.raises(pr.DataError, match="not in logs"):
        fit.engel_curves(expenditure=[-0.5, 0.5])
    with pytest.raises(ValueError, match="need a demand system"):
        pr.fit(pr.Translog(["p", "q"]), data, **OPTIONS).engel_curves()
