import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from support import GL, KLEM, PRICES, BoxCox, Roots, diewert_wales_cost, differences, random_points

import pymc_regularity as pr

ABC = ["a", "b", "c"]
FORMS = [
    pr.GeneralizedLeontief(ABC),
    pr.GeneralizedLeontief(ABC, ["y", "z"], "t", shifters=["d"]),
    pr.GeneralizedLeontief(ABC, "y", "t", constant_returns=True),
    pr.Translog(ABC, ["y", "z"], "t", shifters=["d"]),
    pr.Translog(ABC, ["y", "z"], "t", constant_returns=True, neutral_trend=True),
    pr.Translog(["a", "b"]),
    pr.AIM(ABC, order=3),
    pr.AIM(ABC, "y", "t", order=2),
    pr.NormalizedQuadratic(ABC, "y", "t", weights=[1, 2, 3]),
    pr.CobbDouglas(ABC, "y", "t"),
    pr.CES(ABC, "y", "t", shifters=["d"]),
    pr.NestedCES(ABC, "y"),
    pr.Translog(ABC, "y").restrict("a:y + b:y = 0", {"y:y": 0.1}),
    BoxCox(["a", "b"], "y"),
    Roots(ABC),
]


@pytest.mark.parametrize("form", FORMS, ids=lambda form: type(form).__name__)
@pytest.mark.filterwarnings("ignore:.*These results divide by it")
def test_derivatives_homogeneity_and_adding_up(form):
    rng = np.random.default_rng(1)
    technology = pickle.loads(pickle.dumps(form)).bind(
        rng.uniform(0.05, 0.4, (4, form.n_coefficients))
    )
    at = random_points(form, 5, rng)
    prices, cost = at[form.input_columns].to_numpy(), technology.cost(at).to_numpy()
    first, second = differences(technology.cost, at, form.input_columns)
    assert_allclose(technology.demands(at) * prices, first, atol=1e-5 * cost.max())
    scaled = technology.hessian(at).to_numpy() * prices[:, :, None] * prices[:, None, :]
    assert_allclose(scaled, second, atol=1e-4 * cost.max())
    doubled = at.assign(**{name: 2 * at[name] for name in form.input_columns})
    assert_allclose(technology.cost(doubled), 2 * cost)
    assert_allclose(technology.shares(at).sum("input"), 1)
    assert_allclose(scaled.sum(axis=-1), 0, atol=1e-10 * cost.max())
    if form.outputs:
        elasticity = differences(technology.cost, at, form.outputs)[0].sum(axis=-1) / cost
        assert_allclose(1 / technology.returns_to_scale(at), elasticity, atol=1e-4)
    if form.trend:
        t = at[["t"]].to_numpy()
        slope = differences(technology.cost, at, ["t"])[0] / t
        assert_allclose(technology.technical_change(at), -slope[..., 0] / cost, atol=1e-4)
        bias = differences(technology.shares, at, ["t"])[0][..., 0] / t
        assert_allclose(technology.technical_bias(at), bias, atol=1e-4)


@pytest.mark.parametrize("form", [FORMS[3], FORMS[8], FORMS[10]], ids=["log", "level", "nonlinear"])
def test_symbolic_quantities_match_pytensor_differentiating_the_graph(form):
    rng = np.random.default_rng(2)
    values, at = rng.uniform(0.05, 0.4, form.n_coefficients), random_points(form, 2, rng)
    beta, z = pt.vector(shape=(len(values),)), pt.vector(shape=(len(form.variables),))
    cost = pt.exp(form.graph(beta, z)) if form.in_logs else form.graph(beta, z)
    gradient, ours = pt.grad(cost, z), form.symbolic(beta, at)
    hessian = pt.stack([pt.grad(gradient[i], z)[:3] for i in range(3)])
    outputs = [cost, gradient[:3], hessian, ours.cost, ours.demands, ours.hessian, ours.eigenvalues]
    run = pytensor.function([beta, z], outputs, mode=pytensor.compile.mode.Mode("py", None))
    found = run(values, at.to_numpy()[0])
    for expected, value in zip([*found[:3], np.linalg.eigvalsh(found[2])], found[3:], strict=True):
        assert_allclose(value[0], expected, atol=1e-9)


def test_eigenvalues_in_a_deterministic(string_fit):
    with pm.Model():
        beta = pr.Coefficients("beta", GL)
        eigenvalues = pm.Deterministic("eigenvalues", GL.symbolic(beta, KLEM).eigenvalues)
    mean = string_fit.mean()
    found = eigenvalues.eval({beta: mean.coefficients.to_numpy()}, mode="FAST_COMPILE")
    assert_allclose(found, np.linalg.eigvalsh(mean.hessian(KLEM)), atol=1e-9)


def test_klem_form_is_diewert_and_wales():
    betas = np.random.default_rng(3).normal(size=(2, 30))
    assert_allclose(GL.bind(betas).cost(KLEM), diewert_wales_cost(betas, KLEM))
    assert pr.Translog([f"w{i}" for i in range(6)], list("abcd")).n_coefficients == 55
    assert [pr.AIM(ABC, order=order).n_coefficients for order in (1, 2, 3)] == [6, 15, 45]


@pytest.mark.parametrize("sigma", [0.0, 0.4, 1.0, 1 + 1e-12, 3.0])
def test_every_elasticity_of_a_ces_is_sigma(sigma):
    technology = pr.CES(ABC).bind([0.2, 0.3, -0.5, sigma])
    at = pd.DataFrame({"a": [1.5], "b": [0.7], "c": [2.0]})
    for kind in ("allen", "morishima", "shadow"):
        assert_allclose(
            technology.elasticities(at, kind)[0].to_numpy()[~np.eye(3, dtype=bool)],
            sigma,
            atol=1e-9,
        )


def test_morishima_and_shadow_follow_their_definitions(string_fit):
    technology, at = string_fit.mean(), KLEM.head(1)

    def log_ratio(frame):
        demands = technology.demands(frame).to_numpy()
        return np.log(demands[:, 0] / demands[:, 2])

    by_capital, by_energy = differences(log_ratio, at, ["pK", "pE"])[0][0]
    pair = {"input": "pK", "price": "pE"}
    assert_allclose(technology.elasticities(at, "morishima").sel(pair), by_energy, atol=1e-5)
    capital, energy = technology.shares(at).to_numpy()[0, [0, 2]]
    along_isocost = (capital * by_energy - energy * by_capital) / (capital + energy)
    assert_allclose(technology.elasticities(at, "shadow").sel(pair), along_isocost, atol=1e-5)


def test_results_are_labelled():
    form = pr.Translog({"capital": "pK", "labour": "pL"}, "y")
    technology = form.bind(np.full((2, 3, form.n_coefficients), 0.1))
    result = technology.elasticities(KLEM.set_index("year").tail(2))
    assert result.dims == ("chain", "draw", "point", "input", "price")
    assert list(result["point"]) == [1970, 1971] and list(result["price"]) == ["capital", "labour"]
    shuffled = pd.Series(np.arange(6.0), form.coefficient_names)[::-1]
    assert list(form.bind(shuffled).coefficients) == list(range(6))


def test_restrictions_hold_and_remove_coefficients():
    form = pr.Translog(PRICES, "y")
    restricted = form.restrict("pK:y + 2 * pL:y = 0.1", "pK:y + 2*pL:y = 0.1", {"y:y": 1e-7})
    assert restricted.n_coefficients == form.n_coefficients - 2
    free = np.random.default_rng(4).normal(0, 0.1, restricted.n_coefficients)
    full = restricted.expand(free).to_series()
    assert_allclose([full["pK:y"] + 2 * full["pL:y"], full["y:y"]], [0.1, 1e-7])
    assert_allclose(restricted.bind(free).cost(KLEM), form.bind(full).cost(KLEM))
    with pytest.raises(ValueError, match="contradicts"):
        form.restrict("y = 1", "y = 2")
    for text in ("pQ = 1", "y * y = 1"):
        with pytest.raises(ValueError, match="linear equality"):
            form.restrict(text)


def test_a_form_that_is_not_homogeneous_is_refused():
    class Square(pr.CostForm):
        coefficient_names = ("b",)

        def cost(self, beta, x):
            return beta[0] * x.prices[0] * x.prices[1]

    with pytest.raises(ValueError, match="not homogeneous"):
        Square(["pK", "pL"]).bind([1.0]).cost(KLEM)


def test_tiny_shares_are_flagged():
    with pytest.warns(pr.DataWarning, match="pK"):
        pr.CobbDouglas(["pK", "pL"]).bind([0.0, 1e-5]).elasticities(KLEM)


def test_scenario_is_the_change_in_demands_and_warns_outside(string_fit):
    at = KLEM.tail(1)
    with pytest.warns(pr.RegionWarning, match="scenario"):
        table = string_fit.posterior.scenario(at, {"pE": 1.1}).loc[24]
    before, after = (
        string_fit.posterior.demands(x).sel(input="pK") for x in (at, at.assign(pE=1.1 * at.pE))
    )
    change = 100 * (after / before - 1)
    assert_allclose(table.loc["pK"], [change.mean(), *np.quantile(change, [0.05, 0.95])])
    assert table.loc["pE", "upper"] < 0 < table.loc["cost", "lower"]
