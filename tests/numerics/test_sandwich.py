"""The covariance from clusters, against the jackknife done the long way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_regularity.numerics.inference import sandwich as module
from pymc_regularity.numerics.inference.sandwich import Sandwich

pytestmark = pytest.mark.no_model


def regression(rng, clusters, size):
    """Simulated: clusters of unequal size, with a shock to each one's regressors and errors."""
    codes = np.repeat(np.arange(clusters), rng.choice([2, 3, 6, 12], clusters))
    x = rng.normal(size=(clusters, size))[codes] + rng.normal(size=(len(codes), size))
    x[:, 0] = 1
    return x, rng.normal(size=clusters)[codes] + rng.normal(size=len(codes)), codes


def prepared(x, y, codes):
    basis, triangle = np.linalg.qr(x)
    residuals = y - basis @ (basis.T @ y)
    scores = np.eye(codes.max() + 1)[codes].T @ (basis * residuals[:, None])
    sandwich = Sandwich(lambda rows: basis[rows, None], codes, np.ones(len(y)))
    return sandwich, scores, np.linalg.inv(triangle)


def covariance(x, y, codes):
    sandwich, scores, scale = prepared(x, y, codes)
    root = scale @ sandwich.root(scores)
    return root @ root.T


def jackknife(x, y, codes):
    count = codes.max() + 1
    without = [np.linalg.lstsq(x[codes != g], y[codes != g])[0] for g in range(count)]
    moves = without - np.linalg.lstsq(x, y)[0]
    return moves.T @ moves * (count - 1) / count


def test_with_many_clusters_it_is_the_jackknife():
    data = regression(np.random.default_rng(0), 300, 4)
    assert_allclose(covariance(*data), jackknife(*data) * 299 / 297, rtol=0.002, atol=2e-6)


def test_with_fewer_clusters_than_coefficients_it_keeps_the_variances_and_has_full_rank():
    rng = np.random.default_rng(0)  # large clusters, so that none has much leverage
    data = rng.normal(size=(2000, 50)), rng.normal(size=2000), np.arange(2000) % 40
    ours, plain = covariance(*data), jackknife(*data)
    assert np.median(np.diag(ours) / np.diag(plain)) == pytest.approx(39 / 37, abs=0.1)
    assert np.linalg.cond(plain) > 1e12 and np.linalg.cond(ours) < 1e3


def test_it_does_not_depend_on_how_the_coefficients_are_written():
    rng = np.random.default_rng(0)
    x, y, codes = regression(rng, 12, 15)
    mix = rng.normal(size=(15, 15))
    assert_allclose(mix @ covariance(x @ mix, y, codes) @ mix.T, covariance(x, y, codes), 1e-6)


def test_it_is_the_same_when_the_design_is_too_large_to_keep(monkeypatch):
    data = regression(np.random.default_rng(0), 30, 5)
    expected = covariance(*data)
    monkeypatch.setattr(module, "MOST_KEPT_VALUES", 0)
    monkeypatch.setattr("pymc_regularity.base.arrays.CHUNK_VALUES", 20)
    assert_allclose(covariance(*data), expected, rtol=1e-8)


@pytest.mark.parametrize("having", [1, 4])
def test_a_dummy_rests_on_the_clusters_that_have_it(having):
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(400), 5)
    x = np.column_stack([codes < having, codes >= having]).astype(float)
    y = rng.normal(size=400)[codes] + rng.normal(size=2000)
    sandwich, scores, scale = prepared(x, y, codes)
    assert_allclose(sandwich.effective_clusters(scores, scale), [having, 400 - having])
    if having == 1:  # its residuals sum to zero, and its mean has the variance 1 + 1 / 5
        assert 0.3 < covariance(x, y, codes)[0, 0] / 1.2 < 3
