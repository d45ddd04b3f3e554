"""An EASI system's conditions, on regions that are given in nominal columns."""

import numpy as np
import pytest
from easi_reference import FULL, GOODS, PLAIN, SHARES, Reference, coefficients, households, nearby
from scipy import optimize

import pymc_regularity as pr
from pymc_regularity.regularity.conditions.shaped import Pilot
from pymc_regularity.regularity.regular_set import RegularSet

pytestmark = pytest.mark.no_model
DATA = households(100, np.random.default_rng(1), changes={"gamma:a:a": 0.17})
BOX = pr.Box({"a": (0.7, 1.5), "b": (0.8, 1.2), "c": 1, "x": (0.4, 2.5), "size": (-1, 1)})
REGIONS = {"points": pr.Points(DATA), "string": pr.String(DATA[:12]), "box": BOX}
KINDS = ["points", "string", pytest.param("box", marks=pytest.mark.slow)]


def dense(region, form):
    return region.grid(form, 7 if region is BOX else 60)


def margins(form, beta, rows):
    reference = Reference(form, beta, rows)
    return {
        "monotone_prices": reference.shares().min(),
        "concave_prices": -reference.largest_eigenvalues().max(),
    }


@pytest.mark.parametrize("form", [PLAIN, FULL])
@pytest.mark.parametrize("kind", KINDS)
def test_verdicts_agree_with_brute_force(kind, form):
    rng, region = np.random.default_rng(0), REGIONS[kind]
    betas = np.array([nearby(form, rng, spread) for spread in np.linspace(0.02, 0.12, 12)])
    found = [margins(form, beta, dense(region, form)) for beta in betas]
    for name in "monotone_prices", "concave_prices":
        holds = np.array([each[name] >= 0 for each in found])
        report = form.bind(betas).check(region, name)
        assert 0 < holds.sum() < len(holds)
        assert report.regular_draws.to_numpy().tolist() == holds.tolist()
        assert form.bind(betas[holds]).check(region, name).proved
        verdict = report[name]
        assert region.covers(form, verdict.witness).all()
        assert margins(form, betas[verdict.witness_draw], verdict.witness)[name] < 0


@pytest.mark.parametrize("kind", ["string", "box"])
@pytest.mark.parametrize("depth", [-1e-6, 1e-3])
def test_a_dip_between_the_points_of_any_grid_is_found(kind, depth):
    form = pr.EASI(["p", "q"], "x", order=2)
    # The first share is depth + 0.1 (y - 0.123) ** 2.
    preferences = form.bind([depth + 0.1 * 0.123**2, -0.2 * 0.123, 0.1, 0.0])
    ends = {"p": (1.5, 1.6), "q": (1, 1), "x": (0.4, 3)}
    region = pr.Box(ends) if kind == "box" else pr.String(ends)
    verdict = preferences.check(region, "monotone_prices")["monotone_prices"]
    assert verdict.status == ("proved" if depth > 0 else "violated")
    assert "band of real expenditure" in verdict.method


@pytest.mark.parametrize("pilot", [None, Pilot(coefficients(FULL).to_numpy())])
@pytest.mark.parametrize("kind", KINDS)
def test_the_edge_of_the_imposed_set_is_regular_and_near_the_true_edge(kind, pilot):
    rng, region = np.random.default_rng(1), REGIONS[kind]
    imposed, center = RegularSet(FULL, region, pilot=pilot), coefficients(FULL).to_numpy()
    assert imposed.is_convex and imposed.contains(center)
    lowest = []
    for direction in rng.normal(0, 0.2, (8, len(center))):
        inside, step = center, direction
        for _ in range(12):
            step = step / 2
            inside = inside + step * imposed.contains(inside + step)
        lowest.append(min(margins(FULL, inside, dense(region, FULL)).values()))
        for cut in imposed.cuts(inside + 2 * step):
            assert np.linalg.eigvalsh(cut.wall.at(inside))[0] > -1e-9
            assert np.linalg.eigvalsh(cut.wall.at(inside + 2 * step))[0] < 0
            assert region.covers(FULL, FULL.to_table(cut.point[None])).all()
    assert 0 <= min(lowest) < 0.02


def test_utility_may_not_leave_the_band_on_which_the_conditions_hold():
    form, row = pr.EASI(["p", "q"], "x", order=1), {"p": np.e, "q": 1, "x": 1}
    imposed = RegularSet(form, pr.Points(row), pilot=Pilot(np.array([0.5, 0, 0])))
    # Utility is minus alpha, and its band is -0.5 +- 0.1.
    assert [imposed.contains(np.array([alpha, 0, 0])) for alpha in (0.39, 0.41, 0.59, 0.61)] == [
        False,
        True,
        True,
        False,
    ]
    assert [cut.name for cut in imposed.cuts(np.array([0.39, 0, 0]))] == ["utility_band"]


@pytest.mark.parametrize(
    "region", [pr.Points(DATA), pr.String(DATA), pr.Box.around(DATA, cover=0.8) | pr.Points(DATA)]
)
@pytest.mark.filterwarnings("ignore:The conditions moved")
def test_a_regular_mode_is_proved_in_the_users_own_columns(region):
    fit = pr.fit(PLAIN, DATA, shares=SHARES, region=region, draws=0)
    beta = fit.mode().coefficients
    assert PLAIN.bind(beta).check(region).proved
    assert 0 <= margins(PLAIN, beta, region.grid(PLAIN, 4))["concave_prices"] < 0.02
    binding = fit.binding()
    assert set(binding["condition"]) == {"concave_prices"}
    assert region.covers(PLAIN, binding).all()
    if isinstance(region, pr.Points):
        columns = [*GOODS, "x", "size"]
        assert np.array_equal(DATA.loc[binding["row"], columns], binding[columns])


def test_a_hull_is_only_checked_and_everywhere_is_refused():
    fit = pr.fit(PLAIN, DATA, shares=SHARES, region=pr.Hull(DATA), draws=0)
    assert fit.mode().check(pr.Hull(DATA))["concave_prices"].status == "checked"
    assert fit.mode().check(pr.Points(DATA)).proved
    with pytest.raises(pr.InfeasibleError, match="polynomials in log prices and utility"):
        pr.fit(PLAIN, DATA, shares=SHARES, region=pr.Everywhere(), draws=0)
    assert not fit.mode().check(pr.Everywhere())


@pytest.mark.slow
def test_the_band_costs_little_beside_the_conditions_at_the_rows_alone():
    form = pr.EASI(GOODS, "x", order=1)
    data = households(600, np.random.default_rng(2), form, {"gamma:a:a": 0.13})
    fit = pr.fit(form, data, shares=SHARES, region=pr.Points(data), draws=0)
    free = pr.fit(form, data, shares=SHARES, region=None, draws=0)
    mode, root = fit.mode().coefficients.to_numpy(), np.linalg.cholesky(free.covariance())
    observed = data[SHARES[:2]].to_numpy()

    def at(units):
        return Reference(form, mode + root @ units, data)

    walls = {"type": "ineq", "fun": lambda units: -100 * at(units).largest_eigenvalues()}
    exact = optimize.minimize(
        lambda units: -at(units).log_likelihood(observed),
        0 * mode,
        jac="3-point",
        constraints=walls,
    )
    assert exact.success and len(fit.binding())
    assert np.linalg.norm(exact.x) < 0.25  # standard errors


def test_one_far_row_is_named_as_the_cause_of_a_far_move():
    form = pr.EASI(GOODS, "x", order=1)
    data = households(300, np.random.default_rng(3), form, noise=0.005)
    data.loc["h7", "x"] = np.exp(6.0)  # where the first share of the truth is negative
    data.loc["h7", SHARES] = [0.0, 0.5, 0.5]
    with pytest.warns(pr.RegionWarning, match="A few unusual rows dictate the fit"):
        fit = pr.fit(form, data, shares=SHARES, region=pr.Points(data), draws=0)
    assert fit.binding()["row"].tolist() == ["h7"]


@pytest.mark.parametrize(
    ("name", "beta"),
    [
        ("monotone_prices", [-0.01, 0.0, 0.1, 0.0]),  # the share is 0.1 y ** 2 - 0.01
        ("concave_prices", [-0.01, 0.0, 0.1, 0.05]),  # it is 0.04 at y = 0, and gamma 0.05
    ],
)
def test_a_dip_inside_a_band_is_not_passed_by_its_ends(name, beta):
    form, row = pr.EASI(["p", "q"], "x", order=2), {"p": np.e, "q": 1, "x": 1}
    imposed = RegularSet(form, pr.Points(row), name, pilot=Pilot(np.zeros(4), 0.1 * np.eye(4)))
    assert not form.bind(beta).check(pr.Points(row), name)
    assert [cut.name for cut in imposed.cuts(np.array(beta))] == [name]
    assert imposed.contains(np.add(beta, [0.1, 0, 0, 0]))


def test_cost_may_not_fall_inside_a_band():
    form, row = pr.EASI(["p", "q"], "x"), {"p": np.e, "q": 1, "x": 1}
    imposed = RegularSet(
        form, pr.Points(row), "monotone_utility", pilot=Pilot(np.zeros(5), np.eye(5))
    )
    # Log cost is (1 + beta1) y + y ** 3, and the band is from -1 to 1.
    assert {cut.name for cut in imposed.cuts(np.array([0, -1.2, 0, 1, 0]))} == {"monotone_utility"}
    assert imposed.contains(np.array([0, 2.5, 0, 1, 0]))


def test_a_string_of_a_whole_survey_warns_before_it_takes_the_memory():
    prices = list("abcdefghi")
    logs = np.random.default_rng(0).normal(0, 0.1, (2_000, 10))
    region = pr.String(dict(zip([*prices, "x"], np.exp(logs).T, strict=True)))
    with pytest.raises(pr.RegionWarning, match="Points of the same rows"):
        RegularSet(pr.EASI(prices, "x"), region)
