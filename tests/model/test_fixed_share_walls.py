"""Chains that bounce off the wall at fixed shares, against rejection from the free posterior."""

import numpy as np
import pytest
from expected_reference import COLUMNS, GOODS, ROOT, households, logs_of
from support import QUICK, assert_mean

import pymc_regularity as pr

SHARES = np.array([0.1, 0.4, 0.5])


def is_regular(betas, data):
    logs = logs_of(data)
    prices, gamma = logs[:, :2] - logs[:, [2]], betas[..., [[4, 5], [5, 6]]]
    index = ((betas[..., None, :2] + prices @ gamma / 2) * prices).sum(axis=-1)
    real = (logs[:, 3] - logs[:, 2] - index).max(axis=-1)  # the row that is nearest to failing
    slopes = gamma + real[..., None, None] * betas[..., 2:4, None] * betas[..., None, 2:4]
    room = (np.diag(SHARES) - np.outer(SHARES, SHARES))[:2, :2]
    return np.linalg.eigvalsh(room - slopes)[..., 0] >= 0


@pytest.mark.slow
def test_the_truncated_posterior():
    data = households(60, np.array([0.35, 0.35, 0.1, -0.05, 0.095, -0.04, 0.05]), ROOT / 4)
    form = pr.AlmostIdeal(GOODS, "x").at_shares(SHARES)
    options = QUICK | {"shares": COLUMNS, "chains": 2, "tune": 300}
    free = pr.fit(form, data, region=None, draws=10_000, **options).posterior.coefficients.values
    kept = free[is_regular(free, data)]
    assert 0.05 < len(kept) / 20_000 < 0.8
    fit = pr.fit(form, data, region=pr.Points(data), draws=1_500, **options)
    draws = fit.posterior.coefficients.to_numpy()
    assert is_regular(draws, data).all() and float(fit.idata["sample_stats"]["bounces"].mean()) > 0
    for k, series in enumerate(np.moveaxis(draws, -1, 0)):
        assert_mean(series, kept[:, k].mean(), 4 * kept[:, k].std() / np.sqrt(len(kept)))
