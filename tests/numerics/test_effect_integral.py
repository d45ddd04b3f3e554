"""The integral over a firm's effect, against a fine grid and closed forms."""

import numpy as np
import pytest
from effects_reference import effect_grid
from numpy.testing import assert_allclose
from scipy import stats

from pymc_regularity.numerics.likelihoods.heterogeneous import (
    Panel,
    draw_effects,
    evaluate,
    expectations,
)

pytestmark = pytest.mark.no_model

LAWS = ["half-normal", "exponential"]
# sigma_u, sigma_v, sigma_w, sigma_h
USUAL, LITTLE_NOISE = (0.2, 0.1, 0.1, 0.3), (0.3, 0.003, 0.002, 0.3)
EXTREME = [(0.3, 1e-5, 1e-6, 0.3), (1e-3, 0.1, 0.1, 1e-3), (0.1, 0.1, 0.01, 5.0)]


def panel_of(sizes, errors, terms=None):
    ones = np.ones((sum(sizes), 1))
    terms = ones if terms is None else np.column_stack([ones, terms])
    starts = np.append(0, np.cumsum(sizes))
    return Panel(starts, terms, terms, errors == "exponential", np.ones(len(sizes)))


def simulated(sizes, scales, errors):
    rng, law = np.random.default_rng(0), stats.expon if errors == "exponential" else stats.halfnorm
    u, h = (law.rvs(size=size, random_state=rng) for size in (sum(sizes), len(sizes)))
    lasting = scales[2] * rng.normal(size=len(sizes)) + scales[3] * h
    return scales[0] * u + scales[1] * rng.normal(size=len(u)) + np.repeat(lasting, sizes)


@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("scales", [USUAL, LITTLE_NOISE])
@pytest.mark.parametrize("components", [2, 3, 4])
def test_it_is_the_sum_over_a_fine_grid(errors, scales, components):
    sizes = [1, 2, 5, 20]
    e = simulated(sizes, scales, errors)
    e[1] += 1.0  # an outlier
    found = evaluate(panel_of(sizes, errors), e, 2 * np.log(scales[:components])).by_entity
    firms = np.split(e, np.cumsum(sizes)[:-1])
    expected = [effect_grid(each, *scales[:components], errors=errors)[2] for each in firms]
    assert_allclose(found, expected, rtol=1e-10, atol=1e-8)


@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("scales", [USUAL, LITTLE_NOISE, *EXTREME])
def test_doubling_the_nodes_changes_nothing(errors, scales):
    sizes = [*np.arange(1_000) % 12 + 1, 400]
    e, panel = simulated(sizes, scales, errors), panel_of(sizes, errors)
    for law in (2 * np.log(scales[:2]), 2 * np.log(scales), 2 * np.log(scales[::-1])):
        usual, doubled = (evaluate(panel._replace(refinement=r), e, law) for r in (1, 2))
        assert usual.total == pytest.approx(doubled.total, abs=1e-6, rel=1e-12)


def test_with_no_inefficiency_it_is_a_multivariate_normal():
    e = simulated([6], USUAL, "half-normal")
    normal = stats.multivariate_normal(cov=0.1**2 * np.eye(6) + 0.2**2)
    for errors in LAWS:
        law = np.array([-200, 2 * np.log(0.1), 2 * np.log(0.2), -200])
        assert evaluate(panel_of([6], errors), e, law).total == pytest.approx(normal.logpdf(e))


@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("scales", [USUAL, LITTLE_NOISE])
def test_the_gradient_is_that_of_the_weighted_sum(errors, scales):
    sizes, rng = [1, 3, 4, 18], np.random.default_rng(1)
    panel = panel_of(sizes, errors, rng.normal(size=26))._replace(weights=rng.uniform(1, 2, 4))
    logs = 2 * np.log(scales)
    point = np.append(simulated(sizes, scales, errors), [logs[0], 0.3, logs[1], -0.2, *logs[2:]])

    def height(x):
        return evaluate(panel, x[:26], x[26:]).total

    result = evaluate(panel, point[:26], point[26:])
    expected = [(height(point + h) - height(point - h)) / 2e-6 for h in 1e-6 * np.eye(32)]
    assert_allclose(np.append(*result[2:]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("scales", [USUAL, LITTLE_NOISE])
def test_an_effect_has_the_moments_and_the_quantiles_of_the_grid(scales):
    e, panel = simulated([3], scales, "half-normal"), panel_of([3], "half-normal")
    grid, weights, _ = effect_grid(e, *scales, size=200_001)
    mean = weights @ grid
    variance = weights @ (grid - mean) ** 2
    found = expectations(panel, e, 2 * np.log(scales))
    assert_allclose([found.effect[0], found.effect_variance[0]], [mean, variance], rtol=1e-7)
    for level in (0.001, 0.05, 0.5, 0.95, 0.999):
        drawn = draw_effects(panel, e, 2 * np.log(scales), np.array([[level]])).effects.item()
        expected = np.interp(level, weights.cumsum() - weights / 2, grid)
        assert drawn == pytest.approx(expected, abs=0.01 * np.sqrt(variance))


def test_what_is_not_a_number_gives_none():
    for e, law in (([np.nan, 0.0], [0.0, 0.0, 0.0]), ([0.0, 1.0], [np.inf, -np.inf, 0.0])):
        assert (
            not evaluate(panel_of([2], "half-normal"), np.array(e), np.array(law)).total > -np.inf
        )
