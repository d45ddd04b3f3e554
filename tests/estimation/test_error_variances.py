"""Weights that are not precisions, and errors that differ in variance. All data are simulated."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_regularity as pr

FORM = pr.CobbDouglas(["a", "b"])


def firms(spread, rows=600, seed=0):
    """``spread`` gives each row's error spread, from its log price and its weight."""
    rng = np.random.default_rng(seed)
    log_price, weight = rng.normal(size=rows), rng.lognormal(6, 1, rows)
    errors = spread(log_price, weight) * rng.normal(size=rows)
    cost = np.exp(1 + 0.4 * log_price + 0.1 * errors)
    columns = {"a": np.exp(log_price), "b": 1.0, "cost": cost, "weight": weight}
    return pd.DataFrame(columns).assign(village=np.arange(rows) // 5)


def summary(data, **options):
    return str(pr.fit(FORM, data, cost="cost", region=None, draws=0, **options).summary())


def robust_over_plain(data, weights):
    """White's standard errors over those of weighted least squares: the constant, the slope."""
    roots = np.sqrt(np.asarray(weights))
    x = roots[:, None] * np.c_[np.ones(len(data)), np.log(data["a"])]
    y = roots * np.log(data["cost"].to_numpy())
    errors = y - x @ np.linalg.lstsq(x, y)[0]
    pulls = np.linalg.pinv(x)
    return np.sqrt(pulls**2 @ errors**2 / (pulls**2).sum(axis=1) / np.mean(errors**2))


@pytest.mark.no_model
def test_survey_weights_are_told_from_precisions():
    data = firms(lambda price, weight: 1.0)
    with pytest.warns(pr.DataWarning, match="sampling_weights='weight'"):
        said = summary(data, weights="weight")
    found = re.search(r"roughly (\S+) times", said.splitlines()[1])
    assert float(found[1]) == pytest.approx(robust_over_plain(data, data["weight"])[0], rel=0.05)
    assert "WEIGHTS" not in summary(data, weights="weight", entity="village", errors="clustered")


def test_a_model_of_ones_own_is_told_too():
    with pm.Model(), pytest.warns(pr.DataWarning, match="NOT PRECISIONS"):
        data = firms(lambda price, weight: 1.0)
        beta = pr.Coefficients("beta", FORM)
        pr.DemandSystem("x", FORM, beta, data, cost="cost", weights="weight")


@pytest.mark.no_model
def test_errors_that_differ_in_variance_are_told_with_whites_ratio():
    data = firms(lambda price, weight: 0.3 + np.abs(price))
    found = re.search(r"robust standard error of a is about (\S+) times", summary(data))
    assert float(found[1]) == pytest.approx(robust_over_plain(data, np.ones(600))[1], abs=0.05)
    assert "VARIANCE" not in summary(data, entity="village", errors="clustered")


@pytest.mark.no_model
@pytest.mark.parametrize("rows", [20, 600])
@pytest.mark.parametrize("options", [{}, {"entity": "village", "effects": "fixed"}])
def test_true_precisions_and_equal_variances_are_left_in_peace(rows, options):
    for seed in range(5):
        weighted = firms(lambda price, weight: 20 / np.sqrt(weight), rows, seed)
        said = summary(weighted, weights="weight", **options)
        said += summary(firms(lambda price, weight: 1.0, rows, seed), **options)
        assert not re.search("WEIGHTS|VARIANCE|dominated by.*wide", said)
