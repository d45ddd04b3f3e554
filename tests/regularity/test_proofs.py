import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import GL, KLEM, PRICES, BoxCox, Roots, differences, fit_klem, klem_box, random_points

import pymc_regularity as pr
from pymc_regularity.numerics.provers.chebyshev import expand, tighten

ABC = ["a", "b", "c"]
ALLEN = [[0, 0.8, 0.5], [0.8, 0, 0.2], [0.5, 0.2, 0]]
PROVABLE = [
    pr.Translog(ABC, "y", "t"),
    pr.GeneralizedLeontief(ABC, "y", "t"),
    pr.NormalizedQuadratic(ABC, "y", "t", weights=[1, 2, 3]),
    pr.AIM(ABC, "y", order=2),
]


def lowest_margin(technology, at, condition):
    """By the technology's own derivatives, which share no code with the provers."""
    if condition == "monotone_prices":
        return technology.demands(at).min().item()
    if condition == "monotone_output":
        return (technology.cost(at) / technology.returns_to_scale(at)).min().item()
    return -np.linalg.eigvalsh(technology.hessian(at)[:, :-1, :-1]).max()


def region_and_dense_points(kind, form, rng):
    if kind == "box":
        dense = random_points(form, 20_000, rng, 0.2, 2.3).clip(0.5, 2.0)  # faces and edges too
        return pr.Box(dict.fromkeys(form.variables, (0.5, 2.0))), dense
    ends = random_points(form, 4, rng, 0.1, 4.0)
    along = np.linspace(0, 1, 3_000)[:, None, None]
    dense = (1 - along) * ends.mean().to_numpy() + along * ends.to_numpy()
    return pr.String(ends), pd.DataFrame(dense.reshape(-1, ends.shape[1]), columns=form.variables)


@pytest.mark.parametrize("kind", ["box", "string"])
@pytest.mark.parametrize("form", PROVABLE, ids=lambda form: type(form).__name__)
@pytest.mark.filterwarnings("ignore:.*These results divide by it")
def test_verdicts_at_the_edge_of_regularity_survive_dense_search(form, kind):
    rng = np.random.default_rng(5)
    region, dense = region_and_dense_points(kind, form, rng)
    center = form.calibrate([0.3, 0.3, 0.4], 1.0 if form.in_logs else 0.3).coefficients.to_numpy()
    sizes = np.geomspace(1e-4, 10, 200)[:, None]
    edges = 0
    for condition in form.default_conditions:
        for _ in range(3):
            betas = center + sizes * rng.normal(size=len(center))
            regular = form.bind(betas).check(region, condition).regular_draws.to_numpy()
            if regular.all() or not regular[0]:
                continue
            inside, outside = (form.bind(betas[regular.argmin() + step]) for step in (-1, 0))
            assert inside.check(region, condition)[condition].status == "proved"
            assert lowest_margin(inside, dense, condition) > -1e-10
            witness = outside.check(region, condition)[condition].witness
            assert region.covers(form, witness).all()
            assert lowest_margin(outside, witness, condition) < 0
            edges += 1
    assert edges >= 5


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_on_terms_that_cancel_holds_and_is_tight(seed):
    rng = np.random.default_rng(seed)
    powers = np.column_stack([rng.uniform(-1, 2, (14, 2)), rng.integers(3, size=14)])
    logs = np.column_stack([rng.integers(3, size=14), np.zeros((14, 2))])
    start = np.array([[rng.uniform(0.2, 5), 1.0, -1.0]])
    end = start * [3.0, rng.uniform(1 / 3, 3), -1.0]

    def features(z):
        return (z[:, None] ** powers * np.log(z[:, :1, None]) ** logs).prod(axis=2)

    along = np.linspace(0, 1, 401)[:, None]
    values = features((1 - along) * start + along * end)
    sizes = np.abs(values).max(axis=0)
    # A mix of the features that is a thousand times smaller than they are
    _, lengths, mixes = np.linalg.svd(values / sizes, full_matrices=False)
    weights = mixes[np.argmax(lengths < 1e-3 * lengths[0])] / sizes
    largest = np.abs(np.diff(values @ weights, 2)).max() * 400**2 / 8
    gaps = np.array([np.inf])
    expansions = expand(features, start, end, powers, logs)
    tighten(gaps, expansions, 0, weights[:, None].copy(), np.abs(weights)[None])
    assert largest <= gaps[0] < 5 * largest


def test_a_mode_whose_terms_cancel_is_proved_and_survives_dense_search():
    rng = np.random.default_rng(0)
    form = pr.AIM(ABC, order=3)
    data = pd.DataFrame(np.exp(rng.normal(0, 0.7, (100, 3))), columns=ABC)
    demands = pr.CobbDouglas(ABC).bind([0.0, 0.3, 0.3]).demands(data).to_numpy()
    data[["xa", "xb", "xc"]] = demands * rng.lognormal(0, 0.1, demands.shape)
    region = pr.String(data)
    mode = pr.fit(form, data, quantities=["xa", "xb", "xc"], region=region, draws=0).mode()
    assert mode.check(region).proved
    along = np.linspace(0, 1, 300)[:, None, None]
    dense = (1 - along) * data[ABC].mean().to_numpy() + along * data[ABC].to_numpy()
    dense = pd.DataFrame(dense.reshape(-1, 3), columns=ABC)
    assert -1e-9 < lowest_margin(mode, dense, "concave_prices") < 1e-3
    assert lowest_margin(mode, dense, "monotone_prices") > -1e-9


@pytest.mark.parametrize("kind", ["box", "string"])
def test_a_violation_between_grid_points_is_found(kind):
    # Marginal cost is (a + b) * ((t - 4.5) ** 2 - 0.01): negative only for t within 0.1 of 4.5.
    form = pr.GeneralizedLeontief(["a", "b"], "y", "t")
    terms = {
        f"{p}:{rest}": v for p in "ab" for rest, v in ((f"{p}:y", 20.24), ("y:t", -9), ("y:t:t", 1))
    }
    technology = form.bind(dict.fromkeys(form.coefficient_names, 0.0) | terms)
    start = {"a": 1.0, "b": 1.0, "y": 1.0, "t": 0.0}
    region = pr.Box({"a": (1, 2), "b": (1, 2), "y": (1, 2), "t": (0, 9)})
    if kind == "string":
        region = pr.String(pd.DataFrame([start | {"a": 2.0, "t": 9.0}]), center=start)
    assert technology.check(pr.Points(region.grid(form, 10)), "monotone_output").regular
    report = technology.check(region, "monotone_output")
    verdict = report["monotone_output"]
    assert not report.regular and verdict.status == "violated" and "witness" in str(report)
    assert abs(verdict.witness["t"].item() - 4.5) < 0.1
    assert verdict.share_of_region == pytest.approx(0.2 / 9, abs=0.003)


def test_the_papers_grid_sizes():
    assert len(pr.String(KLEM).grid(GL)) == 226
    assert len(klem_box(0.5, 3).shield(GL)) == 343_900
    assert len(pr.Box(dict.fromkeys(ABC, (0.5, 1.5))).shield(pr.AIM(ABC), 20)) == 1_141


def test_vertex_reductions_and_the_shield(string_fit):
    report = string_fit.mode().check(klem_box(1, 1.01), "all")
    assert (report["concave_prices"].method, report["concave_prices"].n_points) == ("vertices", 16)
    assert report["convex_output"].n_points == 16
    assert "shield" in report["monotone_output"].method


def test_a_users_polynomial_form_is_proved_and_a_nonlinear_one_only_checked():
    box = pr.Box(dict.fromkeys([*ABC, "y"], (0.5, 2)))
    assert Roots(ABC).bind([1, 1, 1, 0.5, 0.5, -0.1]).check(box).proved
    report = BoxCox(["a", "b"], "y").bind([1, 1, 0.5, 0.9]).check(box, "all")
    assert report["concave_prices"].status == "checked" and "proved" not in str(report)
    assert report["convex_output"].status == "violated"


def test_a_hull_is_proved_only_in_the_coordinates_that_allow_it():
    form = pr.Translog(["a", "b"], "y")
    # The first share is 0.2 - 0.5 * log(a * y) / log(4): 0.2 at both rows, under 0.04 between.
    slope = -0.5 / np.log(4)
    technology = form.bind(
        {"intercept": 0, "a": 0.05, "y": 1, "a:a": slope, "a:y": slope, "y:y": 0}
    )
    rows = pd.DataFrame({"a": [0.5, 2], "b": [1, 1], "y": [2, 0.5]})
    assert technology.check(pr.Hull(rows, logs=True), "monotone_prices").proved
    assert not technology.check(pr.Hull(rows), "monotone_prices").regular
    middle = pd.DataFrame({"a": [1.0, 1.25], "b": [1, 1], "y": [1.0, 1.25]})
    assert list(pr.Hull(rows).covers(form, middle)) == [False, True]
    assert list(pr.Hull(rows, logs=True).covers(form, middle)) == [True, False]


def test_everywhere():
    everywhere, shares = pr.Everywhere(), [0.3, 0.3, 0.4]
    assert (
        pr.NormalizedQuadratic(ABC)
        .calibrate(shares, ALLEN)
        .check(everywhere, "concave_prices")
        .proved
    )
    report = pr.Translog(ABC).calibrate(shares, ALLEN).check(everywhere)
    assert report["monotone_prices"].status == "violated" and "CobbDouglas" in str(report)
    translog = pr.Translog(PRICES, "y")
    with pytest.raises(pr.InfeasibleError, match="CobbDouglas"):
        fit_klem(everywhere, translog, draws=0)
    mode = fit_klem(everywhere, translog, conditions="concave_prices", draws=0).mode()
    own = np.diagonal(mode.elasticities(KLEM), axis1=1, axis2=2)
    assert np.all(own <= mode.shares(KLEM) - 1)


def test_declared_evaluation_sets():
    technology, box = pr.CobbDouglas(ABC).bind([0, 0.3, 0.3]), pr.Box(dict.fromkeys(ABC, (1, 2)))

    def verdict(decided_at, limit=2.5):
        condition = pr.Condition(lambda local: limit - local.cost, "cap", decided_at)
        return technology.check(box, [condition])["cap"]

    corner = dict.fromkeys(ABC, "high")
    assert [(v.status, v.n_points) for v in map(verdict, (corner, "vertices"))] == [
        ("proved", 1),
        ("proved", 8),
    ]
    assert {verdict(s).status for s in ("grid", "boundary", "shield", {"a": "high"})} == {"checked"}
    assert verdict(corner, 1.9).witness.to_numpy().tolist() == [[2, 2, 2]]
    with pytest.raises(TypeError, match="True or False"):
        technology.check(box, lambda local: local.cost > 0)


def test_unions_and_scenario_points(string_fit):
    far = KLEM.tail(1).assign(pE=50.0)
    assert string_fit.mode().check(pr.String(KLEM) | pr.Points(KLEM)).proved
    for region in (pr.String(KLEM) | pr.Points(far), pr.String(KLEM, scenarios=far)):
        assert not string_fit.mode().check(region).regular
        assert fit_klem(region, draws=0).mode().check(pr.Points(far)).regular


def test_logp_is_minus_infinity_exactly_where_a_condition_fails(free_fit):
    at = KLEM.iloc[[0, 24]]
    with pm.Model() as model:
        beta = pr.Coefficients("beta", GL)
        pr.RegularityConstraint("first", GL, beta, pr.Points(at), "concave_prices")
        pr.RegularityConstraint("second", GL, beta, pr.Points(at), "convex_output")
    draws = free_fit.posterior.coefficients.to_numpy()[0, :200]
    cost = GL.bind(draws).cost
    concave = np.linalg.eigvalsh(differences(cost, at, PRICES[:3])[1]).max(axis=(1, 2)) <= 0
    convex = differences(cost, at, ["y"])[1].min(axis=(1, 2, 3)) >= 0
    logp = model.compile_logp()
    assert 5 < np.sum(concave & convex) < 195
    assert [logp({"beta": draw}) for draw in draws] == list(np.where(concave & convex, 0, -np.inf))


def test_quasiconcavity_agrees_with_the_bordered_hessian():
    rng, form = np.random.default_rng(6), pr.TranslogProduction(ABC, "y")
    technology = form.bind(rng.normal(0, 0.15, (300, 10)) + np.repeat([0, 0.3, 0], [1, 3, 6]))
    at = random_points(form, 1, rng)
    gradient, hessian = (d[:, 0] for d in differences(technology.output, at, ABC))
    assert np.allclose(
        (technology.output_elasticities(at) * technology.output(at))[:, 0], gradient, atol=1e-5
    )
    bordered = np.block(
        [[np.zeros((300, 1, 1)), gradient[:, None]], [gradient[:, :, None], hessian]]
    )
    expected = (np.linalg.det(bordered[:, :3, :3]) > 0) & (np.linalg.det(bordered) < 0)
    assert 30 < expected.sum() < 270
    assert list(technology.check(pr.Points(at), "quasiconcave_inputs").regular_draws) == list(
        expected
    )


@pytest.mark.parametrize("form", [GL, pr.Translog(PRICES, "y", "t")], ids=["levels", "logs"])
def test_a_start_is_found_from_the_region_alone(form):
    odd_units = KLEM.assign(**{p: KLEM[p] * 1e6 for p in PRICES}, y=KLEM.y * 1e-6, t=KLEM.year)
    for region in (pr.Points(KLEM.head(1)), pr.String(odd_units), pr.Box.around(odd_units)):
        with pm.Model() as model:
            pr.RegularityConstraint("regular", form, pr.Coefficients("beta", form), region, "all")
        assert len(model.potentials) == 1
