"""In a large simulated sample the truth comes back, and the mode agrees with the posterior."""

import re

import economies
import numpy as np
import pytest
from contract_support import our_warnings, parameters
from registry import CASES, Case

# Conditions do not bind there, so cases that differ only in them are one.
LARGE = [
    case.but(region=None, firms=300, years=5)
    for case in CASES
    if case.sampled and case.truth == "inside" and not case.own_model
]


def true_parameters(case):
    truths = {"rho": economies.RHO, "eta": economies.ETA, "sigma_v": case.sigma_v}
    truths |= {"sigma_u": economies.SIGMA_U, "mu": economies.MU}
    truths |= {"sigma_w": economies.SIGMA_W, "sigma_h": economies.SIGMA_H}
    if case.errors == "two-piece":
        is_cost = economies.ECONOMIES[case.economy].sign > 0
        truths["gamma"] = economies.GAMMA if is_cost else 1 - economies.GAMMA
    # A scale with determinants is reported at their mean, and its truth is at age 0.
    return {} if case.determinant else truths


def fit_all_but_the_last_year(case):
    data, truth = case.simulate()
    is_past = data["year"] < data["year"].max()
    if case.effects == "two-way":  # some firms must show that year's effect
        is_past |= data["firm"] % 4 == 0
    past = data[is_past]
    with our_warnings():
        sampled = case.fit(past, draws=400, tune=300)
        return sampled, case.but(sampled=False).fit(past), truth, data.drop(past.index)


@pytest.fixture(scope="module", params=parameters(LARGE))
def large(request):
    return request.param, *fit_all_but_the_last_year(request.param)


def coefficients_of(fit):
    """Those that are not implied by others."""
    return fit.coefficient_table().loc[fit.coefficient_names]


def test_the_truth_comes_back(large):
    case, fit, _, truth, _ = large
    table = coefficients_of(fit)
    true_values = truth.coefficients
    if case.zeros == "censored":  # shares alone leave out the coefficients of the cost's level
        true_values = true_values.sel(coefficient=fit.coefficient_names)
    assert (abs(table["mean"] - true_values.to_numpy()) < 4 * table["sd"]).all()
    for name, value in true_parameters(case).items():
        if name == "sigma_u" and case.inefficiency == "decay":  # the fit's last year is earlier
            value *= np.exp(economies.ETA)
        if name in fit.idata["posterior"] and (name, case.inefficiency) != ("mu", "decay"):
            draws = fit.idata["posterior"][name].to_numpy()
            assert abs(draws.mean() - value) < 4 * draws.std(), name


def assert_predictions_cover(case, fit, future):
    band = fit.predict(future, random_seed=0)
    if case.is_frontier:
        column = fit.residuals().columns[0]  # such as log(y), or -log(b) for a distance
        sign, name = re.fullmatch(r"(-?)log\((\w+)\)", column).groups()
        observed = float(f"{sign}1") * np.log(future[name])
    else:
        column = band.index.get_level_values("column")[0]
        band, observed = band.xs(column, level="column"), future[column]
    covered = ((band["lower"] < observed) & (observed < band["upper"])).mean()
    assert covered == pytest.approx(0.9, abs=4 * np.sqrt(0.9 * 0.1 / len(future)))


def test_predictions_cover_the_next_year(large):
    case, fit, _, _, future = large
    assert_predictions_cover(case, fit, future)


@pytest.mark.slow
def test_predictions_cover_under_clusters_with_fixed_effects():
    case = Case("leontief", None, "clustered", sampled=True, effects="fixed", firms=2_000, years=5)
    fit, _, _, future = fit_all_but_the_last_year(case)
    assert_predictions_cover(case, fit, future)


def test_the_mode_and_its_errors_agree_with_the_posterior(large):
    _, fit, unsampled, _, _ = large
    posterior, mode = coefficients_of(fit), coefficients_of(unsampled)
    assert (abs(mode["mean"] - posterior["mean"]) < 0.5 * posterior["sd"]).all()
    assert (mode["sd"] / posterior["sd"]).between(0.8, 1.25).all()


@pytest.mark.slow
@pytest.mark.parametrize("effects", [None, "fixed", "two-way"])
def test_the_mode_of_rho_agrees_with_its_posterior(effects):
    case = Case("leontief", None, "ar1", sampled=True, effects=effects, firms=300, years=5)
    fit, unsampled, _, _ = fit_all_but_the_last_year(case)
    draws = fit.idata["posterior"]["rho"].to_numpy()
    assert abs(unsampled.rho() - draws.mean()) < 0.5 * draws.std()
