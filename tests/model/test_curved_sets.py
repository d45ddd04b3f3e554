"""Quasi-concavity, sets that are not convex, hierarchies and funnels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from simulations import weighted_means
from support import QUICK, assert_mean, assert_same_mean

import pymc_regularity as pr

RUN = QUICK | {"chains": 2}
TWO = pr.TranslogProduction(["k", "l"], "y")


def is_quasiconcave(beta, logs):
    """Two rising inputs, by the bordered determinant. ``beta`` is 1, k, l, k:k, k:l, l:l."""
    _, a, b, kk, kl, ll = (beta[..., i, None] for i in range(6))
    first = a + kk * logs[:, 0] + kl * logs[:, 1]
    second = b + kl * logs[:, 0] + ll * logs[:, 1]
    curvature = 2 * first * second * kl - second**2 * (kk - first) - first**2 * (ll - second)
    return ((first >= 0) & (second >= 0) & (curvature >= -1e-12)).all(axis=-1)


@pytest.mark.parametrize("shape", ["box", "string"])
def test_dense_search_never_contradicts_a_proof_of_quasiconcavity(shape):
    form, rng, seen = pr.TranslogProduction(list("abc"), "y"), np.random.default_rng(0), set()
    ends = pd.DataFrame(np.exp(rng.normal(0, 0.4, (6, 3))), columns=list("abc"))
    region = pr.String(ends, center=dict.fromkeys("abc", 1.0))
    points = (1 + np.linspace(0, 1, 500)[:, None, None] * (ends.to_numpy() - 1)).reshape(-1, 3)
    if shape == "box":
        region = pr.Box(dict.fromkeys("abc", (0.6, 1.7)))
        points = rng.uniform(0.2, 2.1, (4000, 3)).clip(0.6, 1.7)
    for _ in range(60):
        first, second = rng.uniform(0.3, 0.6, 3), np.triu(rng.normal(0.07, 0.13, (3, 3)))
        second = second * (2 * np.eye(3) - 0.5)
        technology = form.bind([0, *first, *second[np.triu_indices(3)]])
        second += np.triu(second, 1).T
        slopes = first + np.log(points) @ second
        across = np.linalg.svd(slopes[:, None, :])[2][:, 1:]  # the isoquant's directions
        worst = np.linalg.eigvalsh(across @ (second - slopes[..., None] * np.eye(3)) @ across.mT)
        margin = min(-worst.max(), slopes.min())
        proved = technology.check(region).proved
        assert margin > -1e-9 if proved else margin < 5e-3
        seen.add(proved)
    assert seen == {True, False}


def test_a_normal_cut_to_quasiconcavity_is_recovered():
    mean, spread = np.array([0, 0.4, 0.4, 0.2, 0, 0.2]), np.array([1, 0.2, 0.2, 0.3, 0.3, 0.3])
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.3, (5, 2))
    with pm.Model():
        beta = pr.Coefficients("beta", TWO, mu=mean, sigma=spread)
        region = pr.Points(pd.DataFrame(np.exp(logs), columns=["k", "l"]))
        pr.RegularityConstraint("regular", TWO, beta, region)
        draws = pm.sample(**RUN)["posterior"]["beta"].to_numpy()
    proposals = rng.normal(mean, spread, (100_000, 6))
    kept = proposals[is_quasiconcave(proposals, logs)]
    assert not is_quasiconcave((kept[1:] + kept[:-1]) / 2, logs).all()  # the set is not convex
    assert is_quasiconcave(draws, logs).all()
    for k in range(1, 6):
        assert_same_mean(draws[..., k], kept[None, :, k])
        assert_same_mean(draws[..., k] ** 2, kept[None, :, k] ** 2)


def test_a_regular_frontier_agrees_with_accept_reject():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.3, (60, 2))
    log_y = logs @ [0.5, 0.5] + 0.08 * (logs @ [1, -1]) ** 2
    log_y += rng.normal(0, 0.04, 60) - np.abs(rng.normal(0, 0.1, 60))
    data = pd.DataFrame(np.exp(np.c_[logs, log_y]), columns=["k", "l", "y"])
    regular, free = (
        pr.fit_frontier(TWO, data, errors="half-normal", region=region, draws=draws, **RUN)
        for region, draws in ((pr.Points(data), 1000), (None, 6000))
    )
    free = free.posterior.coefficients.to_numpy().reshape(-1, 6)
    kept, draws = free[is_quasiconcave(free, logs)], regular.posterior.coefficients.to_numpy()
    assert 300 < len(kept) < 0.9 * len(free) and is_quasiconcave(draws, logs).all()
    for k in range(6):
        assert_same_mean(draws[..., k], kept[None, :, k])


def sectors(centred, observed):
    """Each sector's second coefficient must lie between 0 and 1."""
    form = pr.CobbDouglas(["a", "b"])
    mean, log_spread = pm.Normal("mean", 0, 0.3), pm.Normal("log_spread", -1.5, 0.7)
    spread = pm.math.exp(log_spread)
    if centred:
        beta = pm.Normal("beta", mean, spread, shape=(2, 2))
    else:
        beta = mean + spread * pm.Normal("z", shape=(2, 2))
    pm.Normal("y", beta[:, 1], 0.3, observed=observed)
    for sector in range(2):
        pr.RegularityConstraint(f"regular{sector}", form, beta[sector], pr.Everywhere())


@pytest.mark.long_run
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.slow
def test_a_hierarchy_agrees_with_accept_reject(centred):
    observed, rng = np.array([-0.2, 0.3]), np.random.default_rng(0)
    with pm.Model():
        sectors(centred, observed)
        idata = pm.sample(1500, **RUN)
    hyper = rng.normal([0, -1.5], [0.3, 0.7], (400_000, 2))
    shares = rng.normal(hyper[:, :1], np.exp(hyper[:, 1:]), (len(hyper), 2))
    kept = ((shares > 0) & (shares < 1)).all(axis=1)
    heights = -(((shares - observed) / 0.3) ** 2).sum(axis=1) / 2
    means, errors = weighted_means(hyper[kept], heights[kept])
    for k, name in enumerate(["mean", "log_spread"]):
        assert_mean(idata["posterior"][name], means[k], 4 * errors[k])


@pytest.mark.long_run
@pytest.mark.slow
def test_a_funnel_with_a_wall_is_right():
    form = pr.GeneralizedLeontief(["a", "b"])
    with pm.Model():
        log_variance = pm.Normal("v", 0, 3)
        beta = pm.Normal("beta", 0, pm.math.exp(log_variance / 2), shape=3)
        # The regular set is a cone, so cutting to it leaves v's distribution as it was.
        pr.RegularityConstraint("regular", form, beta, pr.Everywhere(), "concave_prices")
        idata = pm.sample(2000, **RUN)
    assert np.isfinite(idata["sample_stats"]["energy"]).all()
    assert idata["sample_stats"]["diverging"].mean() < 0.01  # a few do, deep in the neck
    assert_mean(idata["posterior"]["v"], 0)
    assert_mean(idata["posterior"]["v"] ** 2, 9)
