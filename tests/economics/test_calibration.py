import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import KLEM, PRICES, Roots

import pymc_regularity as pr

LKE, SHARES = ["L", "K", "E"], np.array([0.5, 0.25, 0.25])
ALLEN = np.array([[0, 2 / 3, 1 / 2], [2 / 3, 0, -1 / 3], [1 / 2, -1 / 3, 0]])
PRINTED = [[-0.292, 0.167, 0.125], [0.333, -0.250, -0.083], [0.250, -0.083, -0.167]]
TABLE_I = {
    pr.Translog: [
        [1.3, 12.5, 94.0],
        [-0.8, -5.3, -44.4],
        [-1.7, -13.5, -39.6],
        [2.5, 23.2, 177.0],
        [24.6, 21.6, 15.1],
    ],
    pr.NestedCES: [
        [1.2, 10.5, 50.3],
        [-0.8, -5.9, -15.5],
        [-1.6, -10.6, -26.1],
        [2.5, 23.5, 199.5],
        [24.6, 22.3, 18.5],
    ],
}


@pytest.mark.parametrize("cls", TABLE_I)
def test_table_one(cls):
    """Perroni and Rutherford (1998): labour, capital, energy, unit cost and the effective tax rate.

    The rows for labour and cost are as printed. The paper's rows for capital and energy are half
    these, which cannot be right: with them the inputs' costs do not add up to its unit cost. Its
    translog's tax rates are 24.4, 21.5 and 15.1.
    """
    technology = cls(LKE).calibrate(shares=SHARES, allen=ALLEN)
    taxed = pd.DataFrame({"L": 1.0, "K": 1.0, "E": [1.1, 2.0, 11.0]})
    demands = technology.demands(taxed).to_numpy()
    found = [*(demands / SHARES - 1).T, technology.cost(taxed) - 1, demands[:, 2]]
    assert_allclose(100 * np.array(found), TABLE_I[cls], atol=0.1)
    changes = 1 + np.array(TABLE_I[cls]) / 100
    assert_allclose((changes[:3].T * taxed) @ SHARES, changes[3], atol=0.002)


def assert_reproduces(form, shares, allen, prices, cost):
    technology = form.calibrate(shares, allen, prices=prices, cost=cost)
    at = dict.fromkeys(form.variables, 1.0) | dict(zip(form.inputs, prices, strict=True))
    cross = ~np.eye(len(shares), dtype=bool)
    assert_allclose(technology.cost(at), cost, rtol=1e-8)
    assert_allclose(technology.shares(at)[0], shares, atol=1e-8)
    assert_allclose(
        technology.elasticities(at, "allen")[0].to_numpy()[cross],
        np.asarray(allen)[cross],
        atol=1e-8,
    )
    return technology


def assert_regular_on_the_simplex(technology, rng):
    prices = rng.dirichlet(np.full(len(technology.form.inputs), 0.5), 100) + 1e-9
    at = pd.DataFrame(prices, columns=technology.form.inputs)
    curvature = technology.hessian(at).to_numpy() * prices[:, :, None] * prices[:, None, :]
    assert (
        np.linalg.eigvalsh(curvature / technology.cost(at).to_numpy()[:, None, None]).max() < 1e-8
    )
    assert technology.shares(at).min() >= -1e-12 and technology.check(pr.Everywhere()).proved


@pytest.mark.parametrize("count", range(2, 9))
def test_random_benchmarks_come_back(count):
    rng, names = np.random.default_rng(count), [f"p{i}" for i in range(count)]
    forms = [
        pr.Translog(names),
        pr.GeneralizedLeontief(names),
        pr.NormalizedQuadratic(names),
        pr.NormalizedQuadratic(names, weights="shares"),
        pr.NestedCES(names),
    ]
    for rank in (1, count - 1, count, 2 * count):  # low ranks lie on the edge of the cone
        shares, root = rng.dirichlet(np.full(count, 4.0)), rng.normal(size=(count, rank))
        root -= shares @ root
        for form in forms:
            technology = assert_reproduces(
                form, shares, -root @ root.T / rank, rng.uniform(0.2, 5, count), 7.0
            )
        assert_regular_on_the_simplex(technology, rng)


@pytest.mark.parametrize(
    "cross",
    [(0, 0, 0), (1, 1, 1), (2, 2, 2), (1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 0.5, 1), (1, 1, -1)],
)
def test_nested_ces_at_the_limits(cross):
    allen = np.zeros((3, 3))
    allen[np.triu_indices(3, 1)] = cross
    technology = assert_reproduces(pr.NestedCES(LKE), SHARES, allen + allen.T, [1, 2, 3], 1.0)
    assert_regular_on_the_simplex(technology, np.random.default_rng(0))


@pytest.mark.parametrize(
    "form",
    [Roots(LKE), pr.AIM(LKE), pr.Translog(LKE, "y", "t"), pr.GeneralizedLeontief(LKE, "y", "t")],
)
def test_other_flexible_forms(form):
    assert_reproduces(form, SHARES, ALLEN, [1, 2, 3], 5.0)


def test_forms_that_are_not_flexible():
    assert_reproduces(pr.CES(LKE), SHARES, np.full((3, 3), 0.3), [1, 2, 3], 5.0)
    with pytest.raises(pr.DataError, match="cannot reproduce"):
        pr.CobbDouglas(LKE).calibrate(SHARES, ALLEN)


def test_printed_elasticities_are_made_consistent():
    with pytest.warns(pr.DataWarning, match="adjusted by up to 0.000"):
        technology = pr.NestedCES(LKE).calibrate(SHARES, price_elasticities=PRINTED)
    assert_allclose(technology.elasticities(technology.benchmark)[0], PRINTED, atol=1e-3)
    with pytest.warns(pr.DataWarning):  # on the edge of the cone, and rounded outward
        pr.NestedCES(LKE).calibrate([0.4, 0.3, 0.3], [[0, 1, 1], [1, 0, -0.667], [1, -0.667, 0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shares": [0.5, 0.5, 0], "allen": ALLEN}, r"positive.*'E'"),
        ({"shares": [0.5, 0.3, 0.3], "allen": ALLEN}, "do not sum to 1"),
        ({"shares": SHARES, "allen": np.triu(ALLEN)}, "not symmetric: between L and K"),
        ({"shares": SHARES, "price_elasticities": PRINTED - 0.1 * np.eye(3)}, "do not add up"),
        ({"shares": SHARES, "allen": -ALLEN}, r"not concave.*eigenvalue \d"),
        ({"shares": SHARES, "allen": np.ones((2, 2))}, "shape"),
    ],
)
def test_bad_benchmarks(arguments, message):
    with pytest.raises(pr.DataError, match=message):
        pr.Translog(LKE).calibrate(**arguments)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_domains_against_a_known_area(count):
    # The first demand is 1 - sqrt(p1 / p0) / 2, positive where p1 < 4 p0: on 4/5 of the simplex.
    form = pr.GeneralizedLeontief([f"p{i}" for i in range(count)])
    terms = {f"p{i}:p{i}": 1.0 if i == 0 else 1e6 for i in range(count)} | {"p0:p1": -0.5}
    found = form.bind(dict.fromkeys(form.coefficient_names, 0.0) | terms).domains()
    assert abs(found["monotonic"] - 0.8) < (4 * found["monotonic_error"] if count > 3 else 0.005)
    assert found["outer"] < 0.01


def test_inner_domains():
    found = pr.CES(LKE).calibrate(SHARES, 0.5).domains()
    assert_allclose(found["inner"].sel(norm=["allen", "morishima", "shadow"]), 1)
    # Here e_12 = s_2 / 2. It is within half of its benchmark for s_2 in (1/4, 3/4), which is
    # p_2 in (0.1, 0.9).
    found = pr.CES(["a", "b"]).calibrate([0.5, 0.5], 0.5).domains()
    assert found["inner"].sel(norm="price") == pytest.approx(0.8, abs=0.002)


def test_the_study_is_near_table_two():
    """Only near, since Perroni and Rutherford do not give their grid of elasticities."""
    outer, inner, correlation = pr.compare_forms([1 / 3] * 3)
    paper = [[25, 61, 65, 27], [93, 92, 63, 27], [100, 100, 72, 31], [100] * 4]
    assert_allclose(outer["outer"], paper, atol=5)
    assert inner.shape == (4, 16) and correlation.loc["Translog"].min() > 0.5
    own = pr.compare_forms([1 / 3] * 3, {"mine": Roots(LKE)}, largest=[2.0]).outer
    assert own.loc["mine", ("outer", 2.0)] == pytest.approx(
        outer.loc["GeneralizedLeontief", ("outer", 2.0)]
    )


def test_from_estimate_to_model(string_fit, free_fit):
    at = KLEM.tail(1)
    for technology in (string_fit.mode(), string_fit.posterior):
        nested = technology.to_nested_ces(at)
        assert_allclose(nested.demands(at), technology.demands(at), rtol=1e-8)
        assert_allclose(nested.elasticities(at), technology.elasticities(at), atol=1e-7)
        assert nested.check(pr.Everywhere()).proved
    table = string_fit.mode().to_nested_ces(at).to_frame()
    spent = table.query("parameter == 'value'").groupby("input")["value"].sum()[PRICES]
    assert_allclose(
        spent * at.y.item(), string_fit.mode().demands(at)[0] * at[PRICES].to_numpy()[0]
    )
    assert string_fit.posterior.domains(at, points=32)["outer"].dims == ("chain", "draw")
    with pytest.raises(pr.DataError, match="concavity"):
        free_fit.mode().to_nested_ces(KLEM.head(1))
