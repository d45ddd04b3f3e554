"""Other forms, other data, and what results must not depend on."""

from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import (
    GL,
    KLEM,
    PRICES,
    QUANTITIES,
    QUICK,
    SHARE_COLUMNS,
    BoxCox,
    assert_same_mean,
    fit_klem,
    random_points,
    simulated_translog,
)

import pymc_regularity as pr

ABC = ["a", "b", "c"]
CUBE = pr.Box(dict.fromkeys(ABC, (0.5, 1.5)))


def ces_demands(prices):
    return (np.sum(prices**-3.0, axis=1, keepdims=True) ** (-1 / 3) / prices) ** 4


@pytest.mark.parametrize(
    ("order", "paper", "regional", "violations"),
    [
        (1, [0.05208, 0.14395, 0.09329], 0.09304, [0.1733, 0]),
        (2, [0.02056, 0.13266, 0.03674], 0.0358, [0.1909, 0.0311]),
    ],
)
@pytest.mark.filterwarnings("ignore:The conditions moved")
def test_aim_approximates_a_ces_as_in_the_2004_paper(order, paper, regional, violations):
    """Table 2 of Wolff, Heckelei and Mittelhammer: the local, global and regional mean errors.

    Its regional mode is the best of a chain's draws. Ours is the maximum, whose error is a little
    smaller; ``regional`` is that of an independent conic program.
    """
    prices = np.array(list(product(np.linspace(0.5, 1.5, 4), repeat=3)))
    data = pd.DataFrame(np.hstack([prices, ces_demands(prices)]), columns=[*ABC, *"xyz"])
    form = pr.AIM(ABC, order=order)
    grid = CUBE.grid(form, 20)
    modes = [
        pr.fit(form, data, quantities=list("xyz"), region=r, draws=0).mode()
        for r in (None, pr.Everywhere(), CUBE)
    ]
    found = [np.abs(mode.demands(grid) - ces_demands(grid.to_numpy())).mean() for mode in modes]
    assert_allclose(found, [*paper[:2], regional], atol=5e-5)
    assert 0.97 * paper[2] < found[2] < paper[2]
    assert_allclose(
        modes[0].check(pr.Points(grid)).to_frame()["share_of_region"], violations, atol=1e-4
    )
    assert modes[1].check(pr.Everywhere()).proved and modes[2].check(CUBE).proved


@pytest.mark.parametrize(
    "region", [pr.String(KLEM), pr.Box.around(KLEM, 0.1)], ids=["string", "box"]
)
@pytest.mark.parametrize(
    "form",
    [
        pr.Translog(PRICES, "y", "t"),
        pr.NormalizedQuadratic(PRICES, "y", "t"),
        pr.CobbDouglas(PRICES, "y", "t"),
        pr.AIM(PRICES, "y", order=1),
        GL.restrict({f"{p}:y:y": 0 for p in PRICES}),
    ],
    ids=lambda form: type(form).__name__,
)
def test_linear_forms_converge_and_are_proved(form, region):
    fit = fit_klem(region, form, draws=500, tune=500, **QUICK)
    assert az.rhat(fit.idata)["beta"].max() < 1.02
    assert fit.posterior.check(region).proved and fit.mode().check(region).proved


def test_ces_mode_matches_a_general_optimizer():
    spending = KLEM[PRICES].to_numpy() * KLEM[QUANTITIES].to_numpy()
    observed = np.column_stack(
        [np.log(spending.sum(axis=1) / KLEM.y), spending[:, :3] / spending.sum(axis=1)[:, None]]
    )

    def criterion(b):
        terms = (
            np.exp([*b[1:4], 0])
            / np.exp([*b[1:4], 0]).sum()
            * KLEM[PRICES].to_numpy() ** (1 - b[4])
        )
        total = terms.sum(axis=1)
        errors = observed - np.column_stack(
            [b[0] + np.log(total) / (1 - b[4]), terms[:, :3] / total[:, None]]
        )
        return np.linalg.slogdet(errors.T @ errors)[1]

    expected = optimize.minimize(criterion, [0, -2, -1, -2, 0.5]).x
    mode = fit_klem(pr.String(KLEM), pr.CES(PRICES, "y", constant_returns=True), draws=0).mode()
    assert_allclose(mode.coefficients, expected, atol=1e-4)


@pytest.mark.long_run
@pytest.mark.slow
def test_a_users_nonlinear_form_with_a_binding_condition():
    rng, form = np.random.default_rng(8), BoxCox(["a", "b"], "y")
    data = random_points(form, 60, rng)
    truth = form.bind([1.0, 0.6, -0.02, 0.9])
    data[["xa", "xb"]] = (
        truth.demands(data).to_numpy() + rng.normal(0, 0.05, (60, 2)) * data[["y"]].to_numpy()
    )
    options = {"quantities": ["xa", "xb"], "chains": 2, "tune": 300, **QUICK}
    free = pr.fit(form, data, region=None, draws=3000, **options).posterior.coefficients.to_numpy()
    fit = pr.fit(
        form, data, region=pr.Points(data), conditions="concave_prices", draws=200, **options
    )
    kept = free[free[..., 2] >= 0]
    assert 100 < len(kept) < 5000
    assert_same_mean(fit.posterior.coefficients[..., 2], kept[None, :, 2])
    assert fit.mode().check(pr.Points(data)).regular


def test_a_users_condition_binds_the_mode():
    def substitutes(local):
        return local.elasticities()[..., 0, 2]

    mode = fit_klem(pr.Points(KLEM), conditions=substitutes, draws=0).mode()
    equality = fit_klem(None, GL.restrict("pK:pE:y = 0"), draws=0).mode()
    assert_allclose(mode.elasticities(KLEM), equality.elasticities(KLEM), atol=1e-3)


def test_data_that_fight_the_theory():
    data, form = (
        simulated_translog(3000, np.random.default_rng(9), curvature=1.5),
        pr.Translog(ABC, "y"),
    )
    with pytest.warns(pr.RegionWarning, match="at large"):
        fit = pr.fit(form, data, region=pr.Points(data), **SHARE_COLUMNS, **QUICK)
    assert fit.log_likelihood(fit.unrestricted()) - fit.log_likelihood(fit.mode()) > 1000
    assert az.rhat(fit.idata)["beta"].max() < 1.01 and az.ess(fit.idata)["beta"].min() > 400
    assert np.linalg.eigvalsh(fit.mean().hessian(data)[:, :2, :2]).max() < 0


def variations():
    yield (
        "units",
        KLEM.assign(**{p: KLEM[p] * 1e6 for p in PRICES}, y=KLEM.y * 1e-6, t=KLEM.year),
        [0, 1, 2, 3],
    )
    yield "one unit", KLEM.assign(pE=KLEM.pE * 1e6, xE=KLEM.xE * 1e-6), [0, 1, 2, 3]
    yield "order", KLEM.sample(frac=1, random_state=0), [3, 1, 0, 2]


@pytest.mark.parametrize("region", [pr.String, pr.Box.around])
@pytest.mark.parametrize("cls", [pr.GeneralizedLeontief, pr.Translog])
def test_results_do_not_depend_on_units_or_order(cls, region):
    def results(data, order):
        form = cls([PRICES[j] for j in order], "y", "t")
        fit = pr.fit(
            form,
            data,
            quantities=[QUANTITIES[j] for j in order],
            region=region(data),
            draws=500,
            chains=2,
            **QUICK,
        )
        labels = {"point": 0, "input": PRICES, "price": PRICES}
        return fit.mode().elasticities(data).sel(labels), fit.posterior.elasticities(data).sel(
            labels
        )

    mode, draws = results(KLEM, range(4))
    for name, data, order in variations():
        other_mode, other_draws = results(data, order)
        assert_allclose(other_mode, mode, atol=1e-3, err_msg=name)
        assert_same_mean(other_draws[..., 1, 1], draws[..., 1, 1])


def test_shares_and_quantities_are_the_same_data():
    spending = KLEM[PRICES].to_numpy() * KLEM[QUANTITIES].to_numpy()
    data = KLEM.assign(cost=spending.sum(axis=1))
    data[list("klem")] = spending / data[["cost"]].to_numpy()
    for form in (GL, pr.Translog(PRICES, "y")):
        fit = pr.fit(form, data, shares=list("klem"), cost="cost", region=None, draws=0)
        assert_allclose(
            fit.mode().cost(KLEM), fit_klem(None, form, draws=0).mode().cost(KLEM), rtol=1e-6
        )


def test_data_frames_as_people_have_them():
    clean = KLEM.assign(y=KLEM.y.astype("float32").astype(float))
    messy = clean.astype({"y": "float32", "t": "Int64", "pK": "Float64", "xK": object}).assign(
        note=None, gap=np.nan
    )
    messy = messy.rename(columns={"pL": "prix du travail é"}).set_axis(
        pd.MultiIndex.from_product([list("aabcd"), range(5)])
    )
    untouched = messy.copy()
    form = pr.GeneralizedLeontief(["pK", "prix du travail é", "pE", "pM"], "y", "t")
    options = QUICK | {"draws": 100, "chains": 1}
    fit, expected = (
        fit_klem(pr.Box.around(messy), form, messy, **options),
        fit_klem(pr.Box.around(clean), GL, clean, **options),
    )
    assert_allclose(fit.posterior.demands(messy), expected.posterior.demands(clean))
    pd.testing.assert_frame_equal(messy, untouched)
