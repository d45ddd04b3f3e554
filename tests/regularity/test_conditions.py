"""Each condition of each form means what the textbooks say, by finite differences of its value."""

import numpy as np
import pandas as pd
import pytest
from support import random_points

import pymc_regularity as pr

ABC, AB, YZ, KL = ["a", "b", "c"], ["a", "b"], ["y", "z"], ["k", "l"]
UNCLEAR = 1e-5  # a margin this near zero, relative to the function, is lost in the differences
STEP = 2e-4


def differences(function, at, columns):
    """``z_i df/dz_i`` and ``z_i z_j d2f/dz_i dz_j``, after the axes draw and point, in one call."""
    moves = STEP * np.array([at.columns == column for column in columns])
    moves = np.stack([moves, -moves], axis=1)
    factors = 1 + moves[:, :, None, None] + moves  # column, sign, column, sign, variable
    moved = (at.to_numpy()[:, None, None, None, None] * factors).reshape(-1, at.shape[1])
    values = function(pd.DataFrame(moved, columns=at.columns)).to_numpy()
    values = values.reshape(-1, len(at), *factors.shape[:-1])
    slopes = np.einsum("dpisis,s->dpi", values, [1, -1]) / (4 * STEP)
    return slopes, np.einsum("dpisjt,s,t->dpij", values, [1, -1], [1, -1]) / (4 * STEP**2)


def monotone(columns, signs):
    return lambda function, at: (signs * differences(function, at, columns)[0]).min(axis=-1)


def curved(columns, sign):
    def margin(function, at):
        return np.linalg.eigvalsh(sign * differences(function, at, columns)[1])[..., 0]

    return margin


def quasi(columns, sign):
    """The curvature along the level curve of two variables."""

    def margin(function, at):
        slopes, hessian = differences(function, at, columns)
        along = slopes[..., ::-1] * [1, -1] / np.linalg.norm(slopes, axis=-1, keepdims=True)
        return sign * np.einsum("...i,...ij,...j", along, hessian, along)

    return margin


def roy_shares(utility, at):
    slopes = differences(utility, at, [*ABC, "x"])[0]
    return -slopes[..., :3] / slopes[..., 3:]


def slutsky_margin(utility, at):
    """Indirect utility is quasi-convex in prices: the expenditure function is concave."""
    slopes, hessian = differences(utility, at, [*AB, "x"])
    shares = -slopes[..., :2] / slopes[..., 2:]
    compensated = np.concatenate(
        [np.zeros_like(shares)[..., None] + np.eye(2), shares[..., None]], -1
    )
    matrix = compensated @ hessian @ np.swapaxes(compensated, -1, -2) / slopes[..., 2:, None]
    return np.linalg.eigvalsh(matrix)[..., 0]


# Homogeneity makes the Hessian in all the prices singular, so the last price is left out.
COST = {
    "monotone_prices": monotone(ABC, 1),
    "concave_prices": curved(AB, -1),
    "monotone_output": monotone(YZ, 1),
    "convex_output": curved(YZ, 1),
    "monotone_fixed": monotone(KL, -1),
    "convex_fixed": curved(KL, 1),
}
ONE_OUTPUT = {
    "monotone_prices": COST["monotone_prices"],
    "concave_prices": COST["concave_prices"],
    "monotone_output": monotone(["y"], 1),
    "convex_output": curved(["y"], 1),
}
PROFIT = {
    "monotone_prices": monotone(ABC, np.array([1, 1, -1])),
    "convex_prices": curved(AB, 1),
    "monotone_fixed": monotone(KL, 1),
    "concave_fixed": curved(KL, -1),
}
PRODUCTION = {"monotone_inputs": monotone(AB, 1), "quasiconcave_inputs": quasi(AB, -1)}
INPUT_DISTANCE = {
    "monotone_inputs": monotone(ABC, 1),
    "monotone_outputs": monotone(YZ, -1),
    "concave_inputs": curved(AB, -1),
    "quasiconcave_outputs": quasi(YZ, -1),
}
OUTPUT_DISTANCE = {
    "monotone_inputs": monotone(KL, -1),
    "monotone_outputs": monotone(ABC, 1),
    "quasiconvex_inputs": quasi(KL, 1),
    "convex_outputs": curved(AB, 1),
}
CONSUMER = {
    "monotone_prices": lambda utility, at: roy_shares(utility, at).min(axis=-1),
    "concave_prices": slutsky_margin,
}
NOT_BY_DEFAULT = {
    "convex_output",
    "convex_fixed",
    "concave_fixed",
    "quasiconcave_outputs",
    "convex_outputs",
}

PRICES = (AB, ["c"])  # of outputs, and of inputs
# How to make each form, the name of its value, and its conditions
FORMS = {
    "Translog": (lambda: pr.Translog(ABC, YZ, fixed=KL), "cost", COST),
    "CobbDouglas": (lambda: pr.CobbDouglas(ABC, YZ, fixed=KL), "cost", COST),
    "CobbDouglas, one output": (lambda: pr.CobbDouglas(ABC, "y"), "cost", ONE_OUTPUT),
    "GeneralizedLeontief": (lambda: pr.GeneralizedLeontief(ABC, YZ, fixed=KL), "cost", COST),
    "AIM": (lambda: pr.AIM(ABC, YZ, fixed=KL), "cost", COST),
    "NormalizedQuadratic": (lambda: pr.NormalizedQuadratic(ABC, YZ, fixed=KL), "cost", COST),
    "CES": (lambda: pr.CES(ABC, "y"), "cost", ONE_OUTPUT),
    "TranslogProfit": (lambda: pr.TranslogProfit(*PRICES, fixed=KL), "profit", PROFIT),
    "GeneralizedLeontiefProfit": (
        lambda: pr.GeneralizedLeontiefProfit(*PRICES, fixed=KL),
        "profit",
        PROFIT,
    ),
    "NormalizedQuadraticProfit": (
        lambda: pr.NormalizedQuadraticProfit(*PRICES, weights=[3, 1, 2], fixed=KL),
        "profit",
        PROFIT,
    ),
    "TranslogProduction": (lambda: pr.TranslogProduction(AB, "y"), "output", PRODUCTION),
    "CobbDouglasProduction": (lambda: pr.CobbDouglasProduction(AB, "y"), "output", PRODUCTION),
    "TranslogInputDistance": (
        lambda: pr.TranslogInputDistance(ABC, YZ),
        "distance",
        INPUT_DISTANCE,
    ),
    "TranslogOutputDistance": (
        lambda: pr.TranslogOutputDistance(KL, ABC),
        "distance",
        OUTPUT_DISTANCE,
    ),
    "AlmostIdeal": (lambda: pr.AlmostIdeal(ABC, "x"), "utility", CONSUMER),
    "AlmostIdeal, quadratic": (
        lambda: pr.AlmostIdeal(ABC, "x", quadratic=True),
        "utility",
        CONSUMER,
    ),
}
ALWAYS_HOLDS = {("CES", "monotone_prices")}  # its weights are in logs


def margins_of(technology, value, margin, at):
    """Draw, point. They are relative to the function's size, where its units matter."""
    function = getattr(technology, value)
    size = 1.0 if value == "utility" else np.abs(function(at).to_numpy()) + 1e-3
    return margin(function, at) / size


def both_outcomes(form, value, margin, at, rng, each):
    """Random coefficients, up to ``each`` that clearly hold at the points and as many that fail."""
    count = 600
    spreads = np.geomspace(0.03, 0.6 if value == "utility" else 1.2, count)[:, None]
    betas = rng.permutation(spreads) * rng.normal(size=(count, form.n_coefficients))
    betas[::2] += form.initial_coefficients()
    margins = margins_of(form.bind(betas), value, margin, at)
    clear = (np.abs(margins) > UNCLEAR).all(axis=1)
    holds = (margins > 0).all(axis=1)
    chosen = np.sort(np.r_[np.where(clear & holds)[0][:each], np.where(clear & ~holds)[0][:each]])
    return betas[chosen], margins[chosen] < 0


@pytest.mark.parametrize("name", FORMS)
def test_verdicts_at_points_are_those_of_finite_differences(name):
    make, value, conditions = FORMS[name]
    form, rng = make(), np.random.default_rng(0)
    assert list(form.all_conditions) == list(conditions)
    assert list(form.default_conditions) == [c for c in conditions if c not in NOT_BY_DEFAULT]
    at = random_points(form, 3, rng, 0.7, 1.4)
    for condition, margin in conditions.items():
        betas, fails = both_outcomes(form, value, margin, at, rng, 100)
        regular = ~fails.any(axis=1)
        report = form.bind(betas).check(pr.Points(at), condition)
        assert list(report.regular_draws) == list(regular) and regular.sum() >= 3, condition
        verdict = report[condition]
        if (name, condition) in ALWAYS_HOLDS:
            assert verdict.status == "proved"
            continue
        assert (~regular).sum() >= 3 and verdict.status == "violated", condition
        assert verdict.share_of_draws == pytest.approx(np.mean(~regular)), condition
        # The share of the region comes from the margins, which share no code with the proofs.
        assert verdict.share_of_region == pytest.approx(fails[~regular].mean()), condition
        witness = np.isclose(at, verdict.witness[form.variables]).all(axis=1)
        assert fails[verdict.witness_draw, witness].item(), condition


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "string"])
@pytest.mark.parametrize("name", FORMS)
@pytest.mark.no_model
def test_verdicts_on_regions_are_those_of_finite_differences(name, kind):
    make, value, conditions = FORMS[name]
    form, rng = make(), np.random.default_rng(1)
    if kind == "box":
        region = pr.Box(dict.fromkeys(form.variables, (0.9, 1.2)))
        dense = random_points(form, 100, rng, 0.7, 1.4).clip(0.9, 1.2)  # faces and edges too
    else:
        ends = random_points(form, 2, rng, 0.6, 1.6)
        region = pr.String(ends)
        dense = pd.DataFrame(np.linspace(*ends.to_numpy(), 50), columns=form.variables)
    for condition, margin in conditions.items():
        betas = both_outcomes(form, value, margin, dense[:1], rng, 15)[0]
        lowest = margins_of(form.bind(betas), value, margin, dense).min(axis=1)
        regular = form.bind(betas).check(region, condition).regular_draws.to_numpy()
        assert regular.any() and lowest[regular].min() > -UNCLEAR, condition
        assert regular.all() == ((name, condition) in ALWAYS_HOLDS), condition
        # Where the points above saw no violation, the witness must show one.
        for beta in betas[~regular & (lowest > -UNCLEAR)]:
            witness = form.bind(beta).check(region, condition)[condition].witness
            assert region.covers(form, witness).all(), condition
            assert margins_of(form.bind(beta), value, margin, witness) < UNCLEAR, condition
