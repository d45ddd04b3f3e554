"""Consumer demand."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from plain_numpy import iterated_least_squares
from simulated import censored_survey_data, household_data, survey_data
from timing import QUIET, best_plain, rate, report_convergence, timed, verdict

import pymc_regularity as pr


def slutsky_potential(slutsky):
    """Minus infinity unless every matrix is negative definite, by elimination across the rows."""
    matrix = [[-entry for entry in row] for row in slutsky]
    pivots = []
    for k in range(len(matrix)):
        pivots.append(matrix[k][k])
        for i in range(k + 1, len(matrix)):
            for j in range(k + 1, i + 1):
                matrix[i][j] -= matrix[i][k] * matrix[j][k] / matrix[k][k]
    pm.Potential("regular", pt.switch((pt.stack(pivots) > 0).all(), 0.0, -np.inf))


def households():
    """5,000 simulated households and 6 goods, where negativity binds; default arguments."""
    data, form, shares = household_data(5_000)
    fit, whole = timed(pr.fit, form, data, shares=shares, region=pr.Points(data), **QUIET)
    broken = fit.unrestricted().check(fit.region)["concave_prices"].share_of_region
    print(f"  unrestricted negativity fails at {broken:.1%} of the rows")
    verdict("seconds", whole, "under 180")
    report_convergence(fit.idata)
    # The peers run on one core, so ours is charged for each of its two.
    ours = rate("default", fit.idata, 2 * fit.idata["posterior"].attrs["sampling_time"])
    logs = np.log(data[form.variables].to_numpy())
    prices = logs[:, :5] - logs[:, [5]]

    def build(theta):
        alpha, beta = theta[:5], theta[5:10]
        high, low = np.maximum(*np.indices((5, 5))), np.minimum(*np.indices((5, 5)))
        gamma = theta[10 + high * (high + 1) // 2 + low]
        moved = prices @ gamma
        real = logs[:, 6] - logs[:, 5] - prices @ alpha - (moved * prices).sum(axis=1) / 2
        w = alpha + moved + real[:, None] * beta
        errors = data[shares[:5]].to_numpy() - w
        pm.Potential("w", -len(data) / 2 * pt.log(pt.linalg.det(errors.T @ errors)))
        slutsky_potential(
            [
                [
                    gamma[i, j] + real * beta[i] * beta[j] + w[:, i] * (w[:, j] - int(i == j))
                    for j in range(i + 1)
                ]
                for i in range(5)
            ]
        )

    draws = fit.posterior.coefficients.to_numpy().reshape(-1, form.n_coefficients)
    options = QUIET | {"draws": 500, "tune": 300, "chains": 2, "cores": 1}
    label = "the regular posterior's covariance"
    best = best_plain(label, build, draws.mean(axis=0), np.cov(draws.T), options=options)
    verdict("times the best plain sampler", ours / best, "20 or more")


def survey_mode():
    """5,000 simulated households, 12 goods and 10 shifters: the free mode, against plain NumPy."""
    data, form, shares = survey_data(5_000, 12, 10)

    def ours():
        fit = pr.fit(form, data, shares=shares, region=None, draws=0)
        return fit.log_likelihood(fit.mode())

    def plain():
        values = data[form.variables].to_numpy()
        logs = np.log(values[:, :13] / values[:, [11]])
        observed = data[shares[:11]].to_numpy()
        return iterated_least_squares(logs[:, :11], logs[:, 12], values[:, 13:], observed)

    runs = np.array([[timed(ours), timed(plain)] for _ in range(6)])
    heights, seconds = runs[-1, :, 0], np.median(runs[1:, :, 1], axis=0)
    for label, height, each in zip(("ours", "plain NumPy"), heights, seconds, strict=True):
        print(f"  {label}: log likelihood {height:.4f} in {each:.3f} s")
    verdict("times plain NumPy", seconds[0] / seconds[1], "3 or less")


def survey_rows():
    """That survey regular at every row, with 5,000 and 50,000 households; default arguments."""
    measured = []
    for case in ("survey", "large_survey"):
        script = Path(__file__).with_name("one_fit.py")
        printed = subprocess.check_output([sys.executable, script, case, '{"summary": true}'])
        measured.append(json.loads(printed))
        print(f"  {case}:", *(f"{name} {value:.1f}" for name, value in measured[-1].items()))
    for name in ("seconds", "megabytes"):
        verdict(f"{name}, tenfold rows", measured[1][name] / measured[0][name], "10 or less")


def _against_almost_ideal(data, shares, plain, form, **options):
    """Each is first fitted to a few rows, to load its compiled code."""
    seconds = []
    for label, each, own in (("plain almost ideal", plain, {}), ("this fit", form, options)):
        for rows, sampling in ((data.head(400), {"draws": 5, "tune": 5}), (data, {})):
            with warnings.catch_warnings(action="ignore", category=pr.RegularityWarning):
                arguments = {"shares": shares, "region": pr.Points(rows)} | own | sampling | QUIET
                fit, whole = timed(pr.fit, each, rows, **arguments)
        print(f"  {label}: {whole:.1f} s")
        seconds.append(whole)
    report_convergence(fit.idata, ["beta", "sigma"] if options else ["beta"])
    verdict("times the plain almost ideal fit", seconds[1] / seconds[0], "5 or less")


def easi():
    """4,847 simulated households, 9 goods and 5 shifters: a regular EASI; default arguments."""
    data, plain, shares = survey_data(4_847, 9, 5, response=0.8)
    _against_almost_ideal(data, shares, plain, pr.EASI(plain.goods, "x", shifters=plain.shifters))


def censored():
    """8,777 simulated households, 6 goods and 4 shifters, with zeros; default arguments."""
    data, form, shares = censored_survey_data(8_777)
    zeros = (data[shares] == 0).to_numpy()
    print(
        f"  zeros by good: {zeros.mean(axis=0).round(2)}; rows with any: {zeros.any(1).mean():.0%}"
    )
    _against_almost_ideal(data, shares, form, form, zeros="censored")


CASES = (households, survey_mode, survey_rows, easi, censored)
