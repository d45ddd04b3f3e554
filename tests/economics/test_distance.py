"""Translog distance functions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import QUICK, differences, random_points

import pymc_regularity as pr

INPUTS, OUTPUTS = ["land", "feed"], ["milk", "meat"]


def simulated(kind, rows=400):
    """Rays of inputs, or of outputs, are stretched to lie ``u`` inside a known frontier."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(0, 0.3, (2, rows, 2))
    error = np.abs(rng.normal(0, 0.2, rows)) + rng.normal(0, 0.05, rows)
    gap = 0.9 * x @ [0.4, 0.6] - y @ [0.7, 0.3] - 0.1 * (y[:, 0] - y[:, 1]) ** 2
    if kind is pr.TranslogInputDistance:
        x += (error - gap / 0.9)[:, None]
    else:
        y += (gap - error)[:, None]
    return pd.DataFrame(np.exp(np.c_[x, y]), columns=INPUTS + OUTPUTS)


@pytest.mark.parametrize(
    ("kind", "block"), [(pr.TranslogInputDistance, INPUTS), (pr.TranslogOutputDistance, OUTPUTS)]
)
def test_homogeneity_and_elasticities(kind, block):
    form, rng = kind(INPUTS, OUTPUTS, "t", neutral_trend=False), np.random.default_rng(0)
    technology, rows = (
        form.bind(rng.normal(0, 0.3, form.n_coefficients)),
        random_points(form, 5, rng),
    )
    distance = technology.distance(rows).to_numpy()
    assert_allclose(technology.distance(rows.assign(**(3 * rows[block]))), 3 * distance)
    slopes = differences(technology.distance, rows, INPUTS + OUTPUTS)[0] / distance[:, None]
    assert_allclose(technology.input_elasticities(rows), slopes[:, :2], atol=1e-5)
    assert_allclose(technology.output_elasticities(rows), slopes[:, 2:], atol=1e-5)


@pytest.mark.parametrize("kind", [pr.TranslogInputDistance, pr.TranslogOutputDistance])
def test_a_simulated_technology_is_recovered_and_proved(kind, tmp_path):
    data, run = simulated(kind), QUICK | {"draws": 300, "tune": 300, "chains": 2}
    fit = pr.fit_frontier(
        kind(INPUTS, OUTPUTS), data, errors="half-normal", region=pr.Points(data), **run
    )
    returns = fit.posterior.returns_to_scale(dict.fromkeys(data, 1.0))
    assert abs(returns.mean() - 0.9) < 3.5 * returns.std()
    sigma_u = fit.idata["posterior"]["sigma_u"]
    assert abs(sigma_u.mean() - 0.2) < 3.5 * sigma_u.std()
    fit.save(tmp_path / "fit.nc")
    assert pr.load(tmp_path / "fit.nc").posterior.check(fit.region).proved


def test_a_zero_output_is_refused():
    data = simulated(pr.TranslogInputDistance)
    data.loc[7, "meat"] = 0
    with pytest.raises(pr.DataError, match=r"meat.*7"):
        pr.fit_frontier(pr.TranslogInputDistance(INPUTS, OUTPUTS), data, errors="half-normal")


def test_production_with_constant_returns_and_a_biased_trend():
    form = pr.TranslogProduction(INPUTS, "milk", "t", constant_returns=True, neutral_trend=False)
    rng = np.random.default_rng(0)
    technology, rows = (
        form.bind(rng.normal(0, 0.3, form.n_coefficients)),
        random_points(form, 5, rng),
    )
    assert_allclose(technology.returns_to_scale(rows), 1)
    assert "land:t" in form.coefficient_names
