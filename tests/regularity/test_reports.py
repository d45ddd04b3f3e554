"""A report says "proved" only of what was proved, and "violated" only with a true witness."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from simulations import two_good_shares
from support import BoxCox

import pymc_regularity as pr
from pymc_regularity.regularity.regular_set import RegularSet

ONES = {"p": 1.0, "q": 1.0}
MONOTONE = "monotone_prices"

# A demand's terms in output y and a shifter s, in NumPy or PyTensor, and the range of s
TERMS = {
    "affine": (lambda m, y, s: [y, s], (-1, 2)),
    "affine in logs": (lambda m, y, s: [m.log(y), s], (-1, 2)),
    "a product": (lambda m, y, s: [y, s, y * s], (-1, 2)),
    "a constant times a square": (lambda m, y, s: [s, s**2], (-1, 2)),
    "squares": (lambda m, y, s: [y, y**2, s, s**2, y * s], (-1, 2)),
    "calendar years": (lambda m, y, s: [y, y**2, s - 2000, (s - 2000) ** 2], (1990, 2020)),
    "roots": (lambda m, y, s: [y**0.5, y, y**1.5, s], (-1, 2)),
    "a root and a line": (lambda m, y, s: [y**0.5, y], (-1, 2)),
    "logs": (lambda m, y, s: [m.log(y), m.log(y) ** 2, s, s**2], (-1, 2)),
    "a log and a line": (lambda m, y, s: [m.log(y), y, s], (-1, 2)),
    "powers and logs": (lambda m, y, s: [y, y * m.log(y), s, s**2], (-1, 2)),
    "odd powers": (lambda m, y, s: [y**0.37, y**1.41, s, s**2], (1, 4)),
}
AFFINE = {("affine", "hull"), ("affine in logs", "hull of logs")}


def with_demand(terms):
    """A form whose two demands are both a constant plus these terms."""

    class Form(pr.CostForm):
        coefficient_names = tuple(f"b{k}" for k in range(1 + len(terms(np, 1.0, 1.0))))

        def cost(self, beta, x):
            features = pt.stack([1, *terms(pt, x.outputs[0], x.shifters[0])])
            return x.prices.sum() * pt.dot(beta, features)

    return Form(["p", "q"], "y", shifters=["s"])


def region_and_dense_points(kind, low, high):
    """The points are pairs of y and s."""
    if kind == "box":
        dense = np.meshgrid(np.linspace(0.5, 8, 200), np.linspace(low, high, 150))
        return pr.Box(ONES | {"y": (0.5, 8), "s": (low, high)}), np.reshape(dense, (2, -1))
    corners = np.array([[0.5, low], [8, (low + high) / 2], [2, high]])
    rows = pd.DataFrame(corners, columns=["y", "s"]).assign(**ONES)
    if kind == "string":
        return pr.String(rows), np.linspace(corners.mean(axis=0), corners, 500).reshape(-1, 2).T
    weights = [(i, j, 150 - i - j) for i in range(151) for j in range(151 - i)]
    if kind == "hull":
        return pr.Hull(rows), (weights @ corners / 150).T
    y, s = np.exp(weights @ np.log(corners[:, 0]) / 150), weights @ corners[:, 1] / 150
    return pr.Hull(rows, logs=True), np.array([y, s])


@pytest.mark.parametrize("kind", ["box", "string", "hull", "hull of logs"])
@pytest.mark.parametrize("name", TERMS)
def test_a_demand_that_just_clears_zero_is_told_from_one_that_just_misses(name, kind):
    terms, (low, high) = TERMS[name]
    form, rng = with_demand(terms), np.random.default_rng(0)
    region, dense = region_and_dense_points(kind, low, high)

    def features(y, s):
        return np.column_stack([np.ones_like(y), *terms(np, y, s)])

    # Demands as near as the terms allow to bowls around random points, with their least value at 0
    spans = np.ptp(dense, axis=1)[:, None, None]
    bowls = (((dense[..., None] - rng.choice(dense, 12, axis=1)[:, None]) / spans) ** 2).sum(axis=0)
    betas = np.linalg.lstsq(features(*dense), bowls)[0].T
    betas[:, 0] -= (features(*dense) @ betas.T).min(axis=0)
    lift = 1e-3 * np.eye(form.n_coefficients)[0]

    clears = form.bind(betas + lift).check(region, MONOTONE)
    misses = form.bind(betas - lift).check(region, MONOTONE)
    assert clears.regular and clears[MONOTONE].undecided_draws == 0
    if kind in ("box", "string") or (name, kind) in AFFINE:
        assert clears.proved and not misses.regular_draws.any()
    else:  # only the box around a hull can prove these, and it holds a worse point or the same
        assert not clears.proved or clears[MONOTONE].method == "the box around the hull"
    for beta in betas[:3] - 30 * lift:
        witness = form.bind(beta).check(region, MONOTONE)[MONOTONE].witness
        assert region.covers(form, witness).all()
        assert features(witness.y, witness.s) @ beta < 0


CELLS, BERNSTEIN = "curvature bounds on each cell", "Bernstein bounds"
ABC = ["a", "b", "c"]


@pytest.mark.parametrize(
    ("make", "condition", "method"),
    [
        (lambda: with_demand(TERMS["a product"][0]), MONOTONE, "vertices"),
        (lambda: with_demand(TERMS["affine in logs"][0]), MONOTONE, "vertices"),
        (lambda: with_demand(TERMS["squares"][0]), MONOTONE, BERNSTEIN),
        (lambda: with_demand(TERMS["roots"][0]), MONOTONE, BERNSTEIN),
        (lambda: with_demand(TERMS["a log and a line"][0]), MONOTONE, CELLS),
        (lambda: with_demand(TERMS["odd powers"][0]), MONOTONE, CELLS),
        (lambda: with_demand(lambda m, y, s: [y**40]), MONOTONE, CELLS),
        (lambda: with_demand(TERMS["affine"][0]), "concave_prices", "by the form itself"),
        (lambda: pr.GeneralizedLeontief(ABC, "y"), MONOTONE, BERNSTEIN),
        (lambda: pr.AIM(["a", "b"]), MONOTONE, f"{BERNSTEIN} on the shield"),
        (lambda: pr.AIM(ABC), MONOTONE, f"{BERNSTEIN} on the shield"),
        (lambda: pr.NormalizedQuadratic(ABC), "concave_prices", "the same at every point"),
        (lambda: pr.TranslogProduction(ABC, "y"), "quasiconcave_inputs", "vertices of cells"),
        (lambda: pr.CES(ABC), MONOTONE, "global restrictions"),
        (lambda: pr.CES(ABC), "concave_prices", "global restrictions"),
        (lambda: pr.AlmostIdeal(ABC, "x"), "concave_prices", CELLS),
    ],
)
def test_a_box_is_decided_by_the_method_that_the_manual_gives(make, condition, method):
    form = make()
    box = pr.Box(dict.fromkeys(form.variables, (1, 1.2)))
    verdict = form.bind(form.initial_coefficients() + 0.01).check(box, condition)[condition]
    assert verdict.method == method and verdict.status != "checked"


def dip(y):
    """Its least value is -1, at ``y = 2``."""
    return (0.37 * (y / 2) ** 1.41 - 1.41 * (y / 2) ** 0.37) / 1.04


class DipInLevels(pr.CostForm):
    """With prices from 1 to 4, the least demand is ``1 - depth``."""

    coefficient_names = ("depth",)

    def cost(self, beta, x):
        return x.prices.sum() + beta[0] * pt.sqrt(x.prices[0] * x.prices[1]) * dip(x.outputs[0])


class DipInLogs(pr.CostForm):
    """With prices from 1 to 4, the least share is ``0.2 * (1 - depth)``."""

    coefficient_names = ("depth",)

    def log_cost(self, beta, x):
        ratio = pt.log(x.prices[0]) - pt.log(x.prices[1])
        share = 0.3 + 0.2 * beta[0] * dip(x.outputs[0])
        return pt.log(x.prices[1]) + share * ratio + 0.05 * ratio**2 / np.log(4)


@pytest.mark.parametrize("kind", [DipInLevels, DipInLogs])
def test_odd_powers_of_output_beside_roots_or_logs_of_prices(kind):
    form, box = kind(["p", "q"], "y"), pr.Box({"p": (1, 4), "q": (1, 4), "y": (1, 5)})
    assert form.bind([0.999]).check(box, MONOTONE).proved
    verdict = form.bind([1.001]).check(box, MONOTONE)[MONOTONE]
    assert verdict.method == CELLS and verdict.witness["y"].item() == pytest.approx(2, abs=0.15)


def test_a_subclass_with_another_formula_does_not_inherit_its_parents_proof():
    class Falling(pr.CobbDouglas):
        def log_cost(self, beta, x):
            return super().log_cost(beta, x) - 2 * pt.log(x.outputs[0])

    box = pr.Box(dict.fromkeys("pqy", (1, 2)))
    assert pr.CobbDouglas(["p", "q"], "y").bind([0, 0.5, 1]).check(box).proved
    assert not Falling(["p", "q"], "y").bind([0, 0.5, 1]).check(box).regular


@pytest.mark.parametrize("kind", ["points", "box", "string"])
def test_a_consumers_witness_is_about_where_negativity_fails_worst(kind):
    theta, log_x = np.array([0.39, 0.2, 0.11]), 1.86
    log_prices = np.array([-1, -0.4, 0.05, 1] if kind == "points" else [-1, 1])
    rows = pd.DataFrame({"p": np.exp(log_prices), "q": 1.0, "x": np.exp(log_x)})
    region = {"points": pr.Points, "box": pr.Box.around, "string": pr.String}[kind](rows)
    looked_at = log_prices if kind == "points" else np.linspace(-1, 1, 1000)
    worst = two_good_shares(theta, looked_at, log_x)[1].max()
    report = pr.AlmostIdeal(["p", "q"], "x").bind(theta).check(region)
    found = two_good_shares(theta, np.log(report["concave_prices"].witness.p.item()), log_x)[1]
    assert found.item() > 0.5 * worst > 0 and report[MONOTONE].status == "proved"


def test_a_consumers_box_with_too_many_vertices_is_refused():
    form = pr.AlmostIdeal(["p", "q"], "x", shifters=[f"s{k}" for k in range(17)])
    with pytest.raises(pr.LimitError, match="1,048,576 vertices"):
        form.bind(form.initial_coefficients()).check(pr.Box(dict.fromkeys(form.variables, (1, 2))))


def test_the_box_around_a_hull_proves_it_but_cannot_condemn_it():
    form = with_demand(TERMS["a product"][0])
    hull = pr.Hull(
        ONES | {"y": [1.0, 3.0], "s": [3.0, 1.0]}
    )  # y * s is at most 4 on it, and 9 near

    def status(*limits):
        return form.bind([[c, 0, 0, -1] for c in limits]).check(hull, MONOTONE)[MONOTONE].status

    assert [status(10), status(5), status(3.5)] == ["proved", "checked", "violated"]
    assert [status(10, 11), status(10, 11, 5), status(5, 10)] == ["proved", "checked", "checked"]


@pytest.mark.parametrize(
    ("terms", "beta", "holds"),
    [
        (lambda m, y, s: [y, s**2], [1, 2, 3], True),
        (lambda m, y, s: [y, s**2], [1, 0, 0], True),
        (lambda m, y, s: [y, s**2], [1, -0.5, 3], False),
        (lambda m, y, s: [y, s**2], [1, 2, -0.5], False),
        (lambda m, y, s: [m.log(y)], [1, 0], True),
        (lambda m, y, s: [m.log(y)], [1, 2], False),  # negative for a small output
        (lambda m, y, s: [m.log(y)], [1, -2], False),
        (lambda m, y, s: [s * m.log(y)], [1, 2], False),
    ],
)
def test_a_demand_is_proved_everywhere_only_if_no_term_can_be_negative(terms, beta, holds):
    report = with_demand(terms).bind(beta).check(pr.Everywhere(), MONOTONE)
    assert report[MONOTONE].status == ("proved" if holds else "violated")
    assert "only sufficient" in str(report)


def test_what_is_only_sampled_everywhere_is_not_proved():
    technology = BoxCox(["p", "q"], "y").bind([1, 1, 0.5, 0.9])
    at_vertices = pr.Condition(lambda local: local.cost, "positive", "vertices")
    report = technology.check(
        pr.Everywhere() | pr.Points(ONES | {"y": [1]}), [MONOTONE, at_vertices]
    )
    assert report.to_frame()["status"].tolist() == ["checked", "checked"]
    assert "only sufficient" in str(report)


def test_convexity_in_logs_is_not_proved_term_by_term():
    # The cost elasticity e = 2 + 0.1 log y passes 1/2, where e ** 2 - e + 0.1 is negative.
    form = pr.Translog(["a", "b"], "y").restrict({"a:y": 0})
    technology = form.bind({"intercept": 0, "a": 0.5, "y": 2, "a:a": 0, "y:y": 0.1})
    assert not technology.check(pr.Points({"a": 1, "b": 1, "y": np.exp(-15)}), "convex_output")
    assert not technology.check(pr.Everywhere(), "convex_output").proved


def test_quasiconcavity_is_not_proved_term_by_term():
    # Along an isoquant of log y = a + b + (a - b) ** 2 / 4, in logs, output rises both ways.
    technology = pr.TranslogProduction(["a", "b"], "y").bind([0, 1, 1, 0.5, -0.5, 0.5])
    assert not technology.check(pr.Everywhere(), "quasiconcave_inputs").regular


# Conditions that hold with equality, on forms that can only be evaluated


class SquaredShare(pr.CostForm):
    coefficient_names = ("root", "less")

    def log_cost(self, beta, x):
        logs, share = pt.log(x.prices), beta[0] ** 2 - beta[1]
        return logs[0] + share * (logs[1] - logs[0])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rounding_is_allowed_for_and_nothing_more_in_any_units(unit):
    rows = pr.Points({"p": unit * np.array([0.3, 1, 7]), "q": unit * 1.1, "y": unit * 0.7})
    # A Leontief with constant returns has no curvature at all.
    betas = [[1, 1, 0, 1], [1, 1, -1e-6, 1], [1, 1, 0, 1 - 1e-6], [1, 1, 0, -1e-6]]
    report = BoxCox(["p", "q"], "y").bind(betas).check(rows, "all")
    assert list(report.regular_draws) == [True, False, False, False]
    # The second share is zero, to rounding.
    betas = [[0.7, 0.49], [0.7, 0.49 + 1e-9]]
    assert list(SquaredShare(["p", "q"]).bind(betas).check(rows).regular_draws) == [True, False]


def test_a_zero_cost_and_a_zero_share_are_judged_like_any_other():
    assert (
        BoxCox(["p", "q"], "y")
        .bind([1, -2, 1, 1])
        .check(pr.Points(ONES | {"y": 1}), "concave_prices")
    )
    assert pr.AlmostIdeal(["p", "q"], "x").bind([0, 0, 0]).check(pr.Everywhere()).regular


def test_straight_isoquants_are_quasiconcave():
    technology = pr.TranslogProduction(["a", "b"], "y").bind([0, 0.7, 0, 0, 0, 0])
    assert technology.check(pr.Everywhere(), "quasiconcave_inputs").regular


# Users' own conditions


@pytest.mark.parametrize(
    ("region", "decided_at", "status", "points"),
    [
        (pr.Box({"p": (1, 2), "q": (1, 2)}), {"p": "high", "q": "low"}, "proved", 1),
        (pr.Box({"p": (1, 2), "q": 1}), {"p": "high"}, "proved", 1),
        (pr.Box({"p": (1, 2), "q": (1, 2)}), "vertices", "proved", 4),
        (pr.Box(ONES), "grid", "proved", 1),
        (pr.Points({"p": [1, 2], "q": 1}), "grid", "proved", 2),
        (pr.String({"p": [1, 2], "q": 1}), "vertices", "proved", 3),
        (pr.String({"p": [1, 2], "q": 1}), "grid", "checked", 19),
        (pr.Box({"p": (1, 2), "q": 1}), "grid", "checked", None),
        (pr.Box({"p": (1, 2), "q": (1, 2)}), {"p": "high"}, "checked", None),
        (pr.Box({"p": (1, 2), "q": (1, 2)}), "boundary", "checked", None),
        (pr.Box({"p": (1, 2), "q": (1, 2)}), "shield", "checked", None),
        (pr.String({"p": [1, 2], "q": 1}) | pr.Points(ONES), "grid", "checked", 20),
    ],
)
def test_an_own_condition_is_proved_only_where_its_points_decide_it(
    region, decided_at, status, points
):
    cap = pr.Condition(lambda local: 3 - local.cost, "cap", decided_at)
    report = pr.CobbDouglas(["p", "q"]).bind([0, 0.5]).check(region, [MONOTONE, cap])
    assert (report[MONOTONE].status, report["cap"].status) == ("proved", status)
    assert report.regular and report.proved == (status == "proved")
    assert points in (None, report["cap"].n_points)
    line = str(report).splitlines()[2]
    assert ("no proof" in line, "proved" in line) == (status == "checked", status == "proved")


@pytest.mark.parametrize(
    ("decided_at", "worst"),
    [("boundary", [4, 4]), ("shield", [1, 4]), ({"p": "low"}, [1, 4]), ({"p": "high"}, [4, 4])],
)
def test_an_own_condition_is_looked_at_where_it_was_declared_to_be_worst(decided_at, worst):
    cap = pr.Condition(lambda local: 2 - local.cost, "cap", decided_at)
    technology = pr.CobbDouglas(["p", "q"]).bind([0, 0.25])
    verdict = technology.check(pr.Box({"p": (1, 4), "q": (1, 4)}), cap)["cap"]
    assert verdict.witness.to_numpy().tolist() == [worst]


def test_every_entry_of_an_own_condition_counts_and_so_does_nan():
    technology = pr.CobbDouglas(["p", "q"]).bind([[0, 0.5], [0, 0.2], [0, 0.05]])
    conditions = [lambda local: local.shares - 0.3, lambda local: np.sqrt(local.shares - 0.1)]
    frame = technology.check(pr.Points(ONES), conditions).to_frame()
    assert frame["share_of_draws"].to_dict() == {"<lambda>": 2 / 3, "<lambda> (2)": 1 / 3}
    assert list(technology.check(pr.Points(ONES), ["all", MONOTONE])) == [
        MONOTONE,
        "concave_prices",
    ]


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        (lambda: [], "no conditions"),
        (lambda: pr.Condition(len, decided_at="edges"), "decided_at"),
        (lambda: pr.Condition(len, decided_at={"p": "top"}), "decided_at"),
        (lambda: lambda local: local.cost[0], "draw and point"),
        (lambda: lambda local: np.ones((1, 7)), "draw and point"),
    ],
)
def test_conditions_that_say_nothing_are_refused(conditions, message):
    with pytest.raises(ValueError, match=message):
        pr.CobbDouglas(["p", "q"]).bind([0, 0.5]).check(pr.Points(ONES), conditions())


def test_a_report_gives_the_shares_of_draws_and_of_the_region():
    # The demands are c - s, on s from 0 to 4. The failing draws fail on a half and a quarter.
    form = with_demand(lambda m, y, s: [s])
    box = pr.Box(ONES | {"y": 1, "s": (0, 4)})
    points = pr.Points(ONES | {"y": 1, "s": [0.5, 1.5, 2.5, 3.5]})
    technology = form.bind([[5, -1], [2, -1], [6, -1], [3, -1], [7, -1]])
    report = technology.check(box, [MONOTONE, "concave_prices"])
    assert list(report.regular_draws) == [True, False, True, False, True] and not report
    assert not report.proved and report[MONOTONE].witness_draw == 1
    assert report[MONOTONE].share_of_region == pytest.approx(3 / 8, abs=0.002)
    assert str(technology.check(points, MONOTONE)).splitlines() == [
        "Regularity on Points(4 rows), 5 draws",
        "  monotone_prices  violated in 40% of draws, on 37.5% of the region; witness: p=1, q=1, "
        "y=1, s=3.5",
    ]
    first, second = str(report).splitlines()[1:]
    assert first.index("violated") == second.index("proved")
    assert (
        report.regular_draws.dims == ("draw",) and "coefficient" not in report.regular_draws.coords
    )
    alone, pair = (str(form.bind([[2, -1]] * n).check(points, MONOTONE)) for n in (1, 2))
    assert "draws" not in alone and "2 draws" in pair and "in 100% of draws" in pair


# The set that samplers and searches keep to. It has no public face but through them.


def test_the_regular_set_holds_just_the_finite_coefficients_that_meet_every_condition():
    regular_set = RegularSet(pr.CobbDouglas(["p", "q"], "y"), pr.Points(ONES | {"y": 1}))
    betas = np.random.default_rng(0).uniform(-0.5, 1.5, (40, 3))
    betas[-2:] = [np.inf, 0.5, 1], [np.nan, 0.5, 1]
    _, share, elasticity = betas.T
    inside = (share > 0) & (share < 1) & (elasticity > 0) & np.isfinite(betas[:, 0])
    assert [regular_set.contains(beta) for beta in betas] == list(inside)
    for rows in (slice(None), slice(-2), slice(2)):
        assert list(regular_set.contains_each(betas[rows])) == list(inside[rows])
    assert not any(map(regular_set.undecided, betas[:-2]))
    anything = RegularSet(regular_set.form, regular_set.region, lambda local: np.ones(local.shape))
    assert list(anything.contains_each(betas[-3:])) == [True, False, False]
    assert not anything.contains(betas[-1])


def test_sufficient_restrictions_are_imposed_only_everywhere():
    form, point = pr.CobbDouglas(["p", "q"], "y"), pr.Points(ONES | {"y": 1})
    falling = np.array([0, 0.5, -0.5])  # y ** -0.5 is convex, though its exponent is under 1
    local, both = (RegularSet(form, r, "convex_output") for r in (point, point | pr.Everywhere()))
    assert local.contains(falling) and local.is_theory and not both.contains(falling)
    leontief = RegularSet(pr.GeneralizedLeontief(["p", "q"], "y"), point | pr.Everywhere())
    assert not leontief.is_theory
    with pytest.raises(pr.InfeasibleError, match="No restrictions are known"):
        RegularSet(pr.TranslogProfit(["p"], ["q"]), pr.Everywhere(), "convex_prices")


def test_a_ces_is_kept_regular_on_a_whole_box_and_not_only_on_a_grid():
    regular_set = RegularSet(pr.CES(["p", "q"]), pr.Box(dict.fromkeys("pq", (1, 2))))
    assert [decider.exact for decider in regular_set.deciders] == [True]


@pytest.mark.parametrize(
    ("form", "condition", "is_exact"),
    [
        (pr.NormalizedQuadratic(list("abc"), "y"), "concave_prices", True),
        (pr.NormalizedQuadraticProfit(["p"], ["v", "w"], weights=[1] * 3), "convex_prices", True),
        (pr.GeneralizedLeontief(list("abc"), "y", "t"), "concave_prices", True),
        (pr.CobbDouglas(list("abc")), None, True),
        # A demand of 1 / y - 1 + y is positive everywhere.
        (pr.GeneralizedLeontief(list("abc"), "y"), "monotone_prices", False),
        (pr.NormalizedQuadratic(list("abc")), "monotone_prices", False),
        (pr.AIM(list("abc"), order=2), "concave_prices", False),
        (pr.Translog(list("abc")), "concave_prices", False),
    ],
)
def test_global_restrictions_are_the_theory_just_if_they_are_necessary(form, condition, is_exact):
    assert RegularSet(form, pr.Everywhere(), condition).is_theory == is_exact
