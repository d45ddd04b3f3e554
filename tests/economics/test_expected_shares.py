"""The measures of expected shares, against quadrature, differences and the Tobit's closed form."""

import numpy as np
import pandas as pd
import pytest
from expected_reference import (
    GOODS,
    QUADRATIC,
    ROOT,
    expected_shares,
    households,
    latent_means,
    logs_of,
    quantities,
    slopes_of,
)
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_regularity as pr
from pymc_regularity.economics.common.groups import Groups
from pymc_regularity.economics.common.latent import Allotment, LatentErrors
from pymc_regularity.economics.common.tabulation import Tabulation
from pymc_regularity.economics.consumer.expected import ExpectedDemandMeasures
from pymc_regularity.economics.cost.measures import CostMeasures

pytestmark = pytest.mark.no_model

FORM = pr.AlmostIdeal(GOODS, "x", quadratic=True)
DEMAND = ExpectedDemandMeasures(FORM)
ROWS = households(4)
DEARER = ROWS.assign(a=1.5 * ROWS.a, c=0.9 * ROWS.c, x=1.05 * ROWS.x)
TRANSLOG = pr.Translog(GOODS).for_shares()
SLOPES = np.array([0.03, 0.4, 0.04, -0.02, 0.05])


def measured(measure, *frames, form=FORM, beta=QUADRATIC, root=ROOT, groups=None, precision=1.0):
    allotment = Allotment.each_its_own(len(frames[0]))
    if groups is not None:
        allotment = Allotment.shared(groups, 1.0, form.read(frames[0]))
    precisions = np.full(len(frames[0]), precision)
    errors = LatentErrors.of(root[None], form.block_labels["prices"], allotment, precisions)
    values = Tabulation(form, measure, frames, groups).values(beta[None], errors)
    return values.reshape(-1, *map(len, measure.axes.values()))


def test_two_goods_give_the_tobit():
    form, sigma = pr.AlmostIdeal(["a", "b"], "x"), 0.3
    rows = pd.DataFrame({"a": 1.0, "b": 1.0, "x": np.exp([-3.0, -1, 0, 2, 6])})
    mu = 0.1 + 0.15 * np.log(rows.x.to_numpy())
    low, high = -mu / sigma, (1 - mu) / sigma
    inside = stats.norm.cdf(high) - stats.norm.cdf(low)
    share = mu * inside + sigma * (stats.norm.pdf(low) - stats.norm.pdf(high)) + stats.norm.sf(high)
    options = {"form": form, "beta": np.array([0.1, 0.15, 0.05]), "root": np.array([[sigma]])}
    measures = ExpectedDemandMeasures(form)
    assert_allclose(measured(measures._shares, rows, **options)[:, 0], share, atol=2e-4)
    found = measured(measures.of_kind("expenditure"), rows, **options)[:, 0]
    assert_allclose(found, 1 + 0.15 * inside / share, rtol=5e-3)
    own = inside * (0.05 - 0.15 * 0.1) / share - 1
    found = measured(measures.of_kind("marshallian"), rows, **options)[:, 0, 0]
    assert_allclose(found, own, atol=5e-3)


def test_elasticities_are_slopes_of_expected_quantities():
    logs = logs_of(ROWS)
    slopes = slopes_of(lambda z: np.log(quantities(QUADRATIC, ROOT, z)), logs)
    shares = expected_shares(latent_means(QUADRATIC, logs), ROOT)
    assert_allclose(measured(DEMAND._shares, ROWS), shares, atol=2e-4)
    assert_allclose(measured(DEMAND.of_kind("marshallian"), ROWS), slopes[..., :3], atol=4e-3)
    assert_allclose(measured(DEMAND.of_kind("expenditure"), ROWS), slopes[..., 3], atol=4e-3)
    hicksian = measured(DEMAND.of_kind("hicksian"), ROWS)
    assert_allclose(hicksian, slopes[..., :3] + slopes[..., 3:] * shares[:, None], atol=4e-3)
    # Homogeneity and adding-up hold exactly, whatever the simulation's error.
    assert_allclose(hicksian.sum(axis=2), 0, atol=1e-12)
    assert_allclose(measured(DEMAND._shares, ROWS)[:, None] @ hicksian, 0, atol=1e-12)


def test_a_scenario_and_its_welfare():
    old, new = logs_of(ROWS), logs_of(DEARER)
    change = 100 * (quantities(QUADRATIC, ROOT, new) / quantities(QUADRATIC, ROOT, old) - 1)
    assert_allclose(measured(DEMAND.scenario(["a"]), ROWS, DEARER), change, atol=0.1)

    def needed(start, end):
        def slope(time, spent):
            logs = np.column_stack([(start + time * (end - start))[:, :3], spent])
            shares = expected_shares(latent_means(QUADRATIC, logs), ROOT)
            return (shares * (end - start)[:, :3]).sum(axis=1)

        return np.exp(integrate.solve_ivp(slope, (0, 1), start[:, 3], rtol=1e-6).y[:, -1])

    variations = np.column_stack([needed(old, new) - DEARER.x, ROWS.x - needed(new, old)])
    assert_allclose(measured(DEMAND.welfare(["a"], False), ROWS, DEARER), variations, atol=1e-4)


def test_with_nothing_censored_they_are_the_forms_own():
    beta = QUADRATIC + 0.3 * np.eye(9)[0]
    preferences, options = FORM.bind(beta), {"beta": beta, "root": ROOT / 20}
    for kind in ("marshallian", "hicksian"):
        found = measured(DEMAND.of_kind(kind), ROWS, **options)
        assert_allclose(found, preferences.elasticities(ROWS, kind), atol=1e-11)
    exact = preferences.welfare(ROWS, {"a": 1.5, "c": 0.9, "x": 1.05})["mean"]
    found = measured(DEMAND.welfare(["a"], False), ROWS, DEARER, **options)
    assert_allclose(found.ravel(), exact, atol=1e-7)


def test_a_row_stands_alone_and_the_order_of_goods_is_no_matter():
    measure = DEMAND.of_kind("hicksian")
    assert_allclose(measured(measure, ROWS[2:3]), measured(measure, ROWS)[2:3], rtol=1e-12)
    form = pr.AlmostIdeal(["b", "a", "c"], "x", quadratic=True)
    beta, root = QUADRATIC[[1, 0, 3, 2, 6, 5, 4, 8, 7]], ROOT[::-1]
    measure = ExpectedDemandMeasures(form).of_kind("hicksian")
    swapped = measured(measure, ROWS, form=form, beta=beta, root=np.linalg.cholesky(root @ root.T))
    expected = measured(DEMAND.of_kind("hicksian"), ROWS)
    assert_allclose(swapped[:, [1, 0, 2]][..., [1, 0, 2]], expected, atol=1e-10)


def test_a_precision_narrows_the_errors():
    for measure, frames in [
        (DEMAND.of_kind("hicksian"), [ROWS]),
        (DEMAND.welfare(["a"], False), [ROWS, DEARER]),
    ]:
        narrow = measured(measure, *frames, root=ROOT / 2)
        assert_allclose(measured(measure, *frames, precision=4.0), narrow, rtol=1e-10)
        assert not np.allclose(measured(measure, *frames), narrow, rtol=1e-2)


def test_averages_share_the_points_out():
    """Copies of four rows, so that the answer is known while each row gets few points."""
    rng = np.random.default_rng(0)
    origin = np.r_[rng.integers(4, size=9_000), 0, 1]
    data = ROWS.iloc[origin].assign(group=[0] * 9_000 + [1, 1], n=rng.uniform(1, 3, 9_002))
    logs = logs_of(ROWS)
    counts = np.array([np.bincount(origin, data.n * (data.group == g), 4) for g in range(2)])
    slopes = slopes_of(lambda z: np.log(counts @ quantities(QUADRATIC, ROOT, z)), logs)

    def averaged(rows):
        groups = Groups(rows, "group", "the rows", rows.n.to_numpy())
        return measured(DEMAND.of_kind("marshallian"), rows, groups=groups)

    assert_allclose(averaged(data), slopes[..., :3], atol=4e-3)
    assert_allclose(averaged(data[::-1]), averaged(data), atol=1e-12)
    assert_allclose(averaged(data[-2:]), averaged(data)[1:], atol=1e-12)


def test_cost_shares():
    def shares(logs):
        theta = np.r_[SLOPES[:2], 0, 0, SLOPES[2:]]
        return expected_shares(latent_means(theta, logs), ROOT)

    measures, options = CostMeasures(TRANSLOG), {"form": TRANSLOG, "beta": SLOPES}
    old, new = logs_of(ROWS), logs_of(DEARER)
    price = slopes_of(lambda z: np.log(shares(z)), old)[..., :3] + shares(old)[:, None] - np.eye(3)
    assert_allclose(measured(measures.of_kind("price"), ROWS, **options), price, atol=4e-3)
    allen = measured(measures.of_kind("allen"), ROWS, **options)
    assert_allclose(allen * shares(old)[:, None], price, atol=4e-3)
    moves = (new - old)[:, :3]
    path = [(shares(old + t * (new - old)) * moves).sum(axis=1) for t in np.linspace(0, 1, 9)]
    cost = np.exp(integrate.simpson(path, dx=1 / 8, axis=0))[:, None]
    ratios = np.hstack([cost * shares(new) / shares(old) / np.exp(moves), cost])
    found = measured(measures.scenario(["a"]), ROWS, DEARER, **options)
    assert_allclose(found, 100 * (ratios - 1), atol=0.1)
