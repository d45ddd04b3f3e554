"""Negativity at fixed shares, against the matrix written out in NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import pymc_regularity as pr
from pymc_regularity.numerics.linear.routines import joined
from pymc_regularity.regularity.regular_set import RegularSet

pytestmark = pytest.mark.no_model

GOODS, COLUMNS, NAME = ["a", "b", "c"], ["u", "v", "w"], "concave_at_fixed_shares"
FIXED = np.array([0.15, 0.35, 0.5])
ROOM = (np.diag(FIXED) - np.outer(FIXED, FIXED))[:2, :2]


def survey(rows=60, own_price=0.0):
    """Simulated, with no zeros."""
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.25, (rows, 4))
    shares = 1 / 3 + own_price * (logs[:, :3] - logs[:, :3].mean(axis=1, keepdims=True))
    errors = rng.normal(0, 0.02, (rows, 3))
    data = pd.DataFrame(np.exp(logs), columns=[*GOODS, "x"])
    data[COLUMNS] = shares + errors - errors.mean(axis=1, keepdims=True)
    return data


def least_eigenvalues(betas, data):
    """Of ``diag(s) - s s' - C`` in a quadratic almost ideal system: draw, row."""
    alpha, beta, lambdas = (betas[:, None, at : at + 2] for at in (0, 2, 7))
    gamma = betas[:, [[4, 5], [5, 6]]]
    logs = np.log(data[["a", "b"]].to_numpy() / data[["c"]].to_numpy())
    real = np.log(data.x / data.c).to_numpy() - ((alpha + logs @ gamma / 2) * logs).sum(axis=-1)
    deflated = real * np.exp(-(beta * logs).sum(axis=-1))
    r, q, t = ((real * deflated**power)[..., None, None] for power in range(3))
    cross = beta[..., None] * lambdas[..., None, :]
    slopes = gamma[:, None] + r * beta[..., None] * beta[..., None, :] + q * (cross + cross.mT)
    slopes = slopes + 2 * t * lambdas[..., None] * lambdas[..., None, :]
    return np.linalg.eigvalsh(ROOM - slopes)[..., 0]


def quadratic_draws(count):
    """Many have negative shares, which the condition must ignore."""
    centre = [-0.1, 0.5, 0.1, -0.1, 0.09, -0.03, 0.14, 0.0, 0.0]
    spreads = [0.3, 0.3, 0.1, 0.1, 0.03, 0.03, 0.03, 0.08, 0.08]
    return np.random.default_rng(1).normal(centre, spreads, (count, 9))


QUADRATIC = pr.AlmostIdeal(GOODS, "x", quadratic=True).at_shares(FIXED)


@pytest.mark.parametrize("kind", [pr.Points, pr.String, pr.Box.around])
def test_verdicts_on_a_demand_system(kind):
    region, betas = kind(survey(12)), quadratic_draws(150)
    dense = region.grid(QUADRATIC) if kind is pr.Points else region.grid(QUADRATIC, 8)
    lowest = least_eigenvalues(betas, dense).min(axis=1)
    regular = QUADRATIC.bind(betas).check(region).regular_draws.to_numpy()
    assert 0.2 < regular.mean() < 0.8
    assert (lowest[regular] >= 0).all() and (lowest[~regular] < 1e-3).all()
    assert QUADRATIC.bind(betas[regular]).check(region).proved
    witness = QUADRATIC.bind(betas[~regular][0]).check(region)[NAME].witness
    assert least_eigenvalues(betas[~regular][:1], witness).item() < 0


def test_a_box_is_decided_beside_a_wall_that_real_expenditure_does_not_move():
    """The matrix is ``diag(1e-9, room - r beta_b ** 2)``, and ``r`` peaks inside the box."""
    form = pr.AlmostIdeal(GOODS, "x").at_shares(FIXED)
    box = pr.Box({"a": (0.2, 5), "b": (0.2, 5), "c": (1, 1), "x": (1, 3)})
    turn = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    gamma = ROOM - turn @ np.diag([1e-9, 0.05]) @ turn.T
    assert np.linalg.eigvalsh(gamma)[0] > 0  # so with no alpha, r is at most log 3
    for share_of_room, regular in [(0.999, True), (1.001, False)]:
        beta = turn[:, 1] * np.sqrt(0.05 * share_of_room / np.log(3))
        report = form.bind([0, 0, *beta, *gamma[np.triu_indices(2)]]).check(box)
        assert report.proved == report.regular == regular


def test_margins_where_nothing_is_proved():
    data, betas = survey(12), quadratic_draws(60)
    region = pr.Hull(data)
    lowest = least_eigenvalues(betas, region.grid(QUADRATIC)).min(axis=1)
    regular = QUADRATIC.bind(betas).check(region).regular_draws.to_numpy()
    assert 0.2 < regular.mean() < 0.8 and (regular == (lowest >= 0)).all()


def test_the_compiled_wall_points_along_the_gradient():
    row = survey(1)
    beta = quadratic_draws(1)[0]
    beta[6] = 0.1

    def lowest(x):
        return least_eigenvalues(x[None], row).item()

    beta[4] = optimize.brentq(lambda g: lowest(np.r_[beta[:4], g, beta[5:]]), -1, 1) + 1e-7
    domain = RegularSet(QUADRATIC, pr.Points(row), [NAME, "monotone_prices"])
    key = tuple(QUADRATIC.read(row)[0])
    normals = [decider.normal_function([key]) for decider in domain.curved]
    normal, gradient = normals[0](beta, np.eye(9)), optimize.approx_fprime(beta, lowest)
    assert_allclose(normal / np.linalg.norm(normal), gradient / np.linalg.norm(gradient), atol=1e-4)
    assert normals[0](beta - 1e-6 * np.eye(9)[4], np.eye(9)) is None
    assert joined(normals) is not None


def test_a_translog_has_one_wall_for_every_region():
    form = pr.Translog(GOODS).at_shares(dict(zip("cab", FIXED[[2, 0, 1]], strict=True)))
    assert form.coefficient_names[3:] == ["a:a", "a:b", "b:b"]
    betas = np.random.default_rng(2).normal([0, -0.2, 0.5, 0.08, 0, 0.15], 0.05, (200, 6))
    expected = np.linalg.eigvalsh(ROOM - betas[:, [[3, 4], [4, 5]]])[:, 0] >= 0
    assert 0.2 < expected.mean() < 0.8
    for region in (pr.String(survey()), pr.Everywhere()):
        assert (form.bind(betas).check(region).regular_draws == expected).all()
        assert form.bind(betas[expected]).check(region).proved


def test_other_cost_forms():
    box = pr.Box.around(survey())
    assert pr.CobbDouglas(GOODS).at_shares(FIXED).bind([0, -0.3, 0.6]).check(box).proved
    # A CES has C = (1 - sigma) (diag(w) - w w'), so it can be regular and still fail this.
    ces = pr.CES(GOODS).at_shares(FIXED)
    assert ces.bind([0, 0, 0, 0.9]).check(box).regular
    assert not ces.bind([0, 0, 0, 0.1]).check(box).regular
    nested = pr.NestedCES(GOODS).calibrate([1 / 3] * 3, allen=0.1)
    assert not nested.form.at_shares(FIXED).bind(nested.coefficients).check(box).regular


def test_conditions_on_other_variables_stay():
    form = pr.Translog(GOODS, "x").at_shares(FIXED)
    assert form.default_conditions == (NAME, "monotone_output")
    assert form.for_shares().default_conditions == (NAME,)
    assert "monotone_prices" in form.for_shares().all_conditions


def test_the_report_names_the_shares():
    text = str(QUADRATIC.bind(QUADRATIC.initial_coefficients()).check(pr.Points(survey())))
    assert "a 0.15, b 0.35, c 0.5" in text and "says nothing of other shares" in text


class OwnTranslog(pr.CostForm):
    coefficient_names = ("level", "a", "b", "own")

    def log_cost(self, beta, x):
        logs = pt.log(x.prices)
        apart = logs - logs.sum() / 3
        first = beta[1] * (logs[0] - logs[2]) + beta[2] * (logs[1] - logs[2]) + logs[2]
        return beta[0] + first + beta[3] * (apart**2).sum() / 2


@pytest.mark.parametrize("plain", [pr.AlmostIdeal(GOODS, "x"), OwnTranslog(GOODS)])
def test_a_fit_keeps_the_shares_when_saved(plain, tmp_path):
    data = survey(own_price=0.22)
    region = pr.String(data)
    fit = pr.fit(plain.at_shares(FIXED), data, shares=COLUMNS, region=region, draws=0)
    assert set(fit.binding()["condition"]) == {NAME}
    fit.save(tmp_path / "fit.nc")
    own = {"form": plain} if isinstance(plain, OwnTranslog) else {}
    for copy in (pr.load(tmp_path / "fit.nc", **own), pickle.loads(pickle.dumps(fit))):
        assert copy.form.fixed_shares.shares == tuple(FIXED)
        assert str(copy.mode().check(region)) == str(fit.mode().check(region))
        assert_allclose(copy.mode().coefficients, fit.mode().coefficients)
    if own:
        with pytest.raises(ValueError, match="That is not the OwnTranslog"):
            pr.load(tmp_path / "fit.nc", form=plain.at_shares([0.3, 0.3, 0.4]))


@pytest.mark.parametrize(
    ("form", "shares", "message"),
    [
        (pr.Translog(GOODS), [0.5, 0.5], "one share for each"),
        (pr.Translog(GOODS), [0.0, 0.5, 0.5], "must be positive"),
        (pr.Translog(GOODS), [0.2, 0.5, 0.5], "sum to 1"),
        (pr.Translog(GOODS), dict(zip(COLUMNS, FIXED, strict=True)), "but the goods are"),
        (pr.GeneralizedLeontief(GOODS), FIXED, "no condition at fixed shares"),
        (pr.TranslogProduction(GOODS, "x"), FIXED, "no condition at fixed shares"),
    ],
)
def test_bad_shares(form, shares, message):
    with pytest.raises(ValueError, match=message):
        form.at_shares(shares)


def test_the_condition_needs_its_shares():
    with pytest.raises(ValueError, match=r"use form\.at_shares"):
        pr.CobbDouglas(GOODS).bind([0, 0.3, 0.3]).check(pr.Everywhere(), NAME)
