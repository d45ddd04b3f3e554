"""The mean and the draws of a row's inefficiency, given the errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_regularity as pr

pytestmark = pytest.mark.no_model
GRID = np.linspace(0, 3, 30_001)


def scorer_of(errors, **options):
    rng = np.random.default_rng(0)
    firm, t = np.divmod(rng.permutation(120), 4)
    u = rng.exponential(0.3, 30)[firm] * np.exp(0.1 * (3 - t))
    data = pd.DataFrame({"firm": firm, "t": t, "ln_y": rng.normal(0, 0.1, 120) - u})
    fit = pr.fit_frontier("ln_y ~ 1", data, "production", errors=errors, draws=0, **options)
    return data, fit._frontier.scorer()


def test_under_decay_an_entitys_rows_share_one_draw_whose_mean_is_that_of_quadrature():
    data, scorer = scorer_of("half-normal", entity="firm", time="t", inefficiency="decay")
    vector = np.array([0.02, 2 * np.log(0.4), 2 * np.log(0.1), 0.15])
    loadings = np.exp(0.15 * (3 - data["t"].to_numpy()))
    expected = np.empty(len(data))
    for rows in data.groupby("firm").indices.values():
        noise = data["ln_y"].to_numpy()[rows, None] - 0.02 + loadings[rows, None] * GRID
        density = np.exp(-((noise / 0.1) ** 2).sum(axis=0) / 2 - (GRID / 0.4) ** 2 / 2)
        expected[rows] = loadings[rows] * np.trapezoid(GRID * density) / np.trapezoid(density)
    assert_allclose(scorer.mean_inefficiency(vector[None])[0], expected, rtol=1e-5)

    draws = scorer.drawn_inefficiency(np.tile(vector, (2000, 1)), np.random.default_rng(0))
    assert (abs(draws.mean(axis=0) - expected) < 4.5 * draws.std(axis=0) / np.sqrt(2000)).all()
    by_firm = pd.DataFrame((draws[:5] / loadings).T).groupby(data["firm"])
    assert_allclose(by_firm.min(), by_firm.max())
    assert by_firm.min()[0].nunique() == 30


@pytest.mark.parametrize("mean", [1e-5, 1e-10, 1e-40])
def test_a_tiny_exponential_inefficiency_keeps_its_own_mean(mean):
    _, scorer = scorer_of("exponential")
    vector = np.array([0.0, 2 * np.log(mean), 2 * np.log(0.5)])
    assert_allclose(scorer.mean_inefficiency(vector[None]), mean, rtol=1e-3)
