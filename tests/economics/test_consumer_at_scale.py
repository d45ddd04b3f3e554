"""The almost ideal system's compiled paths, against its formulas in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulations import weighted_means
from support import QUICK, assert_mean

import pymc_regularity as pr
from pymc_regularity.estimation.systems.rows import tangent_rows
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.linear.routines import Routine
from pymc_regularity.numerics.optimisation.starts import Start
from pymc_regularity.numerics.walls.working_set import WorkingSet

SHARES = ["u", "v", "w"]


def survey(rows, own_price=0.0, seed=0):
    """Simulated. Negativity fails at some rows once ``own_price`` passes 0.2."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 0.3, (rows, 4))
    data = pd.DataFrame(np.exp(logs), columns=[*"abcx"]).assign(
        year=rng.integers(1990, 2020, rows), urban=rng.integers(2, size=rows)
    )
    shares = 1 / 3 + own_price * (logs[:, :3] - logs[:, :3].mean(axis=1, keepdims=True))
    errors = np.outer(logs[:, 3], [0.05, -0.05, 0]) + rng.normal(0, 0.03, (rows, 3))
    data[SHARES] = shares + errors - errors.mean(axis=1, keepdims=True)
    return data.assign(home=np.arange(rows) // 5)


def plain(form, betas, data):
    """The first two shares, and their Slutsky matrix (Banks, Blundell and Lewbel 1997)."""
    named = dict(zip(form.coefficient_names, np.moveaxis(betas, -1, 0)[..., None], strict=True))
    zero = 0 * named["alpha:a"]

    def pair(prefix, suffix=""):
        return np.stack([named.get(f"{prefix}:{good}{suffix}", zero) for good in "ab"], axis=-1)

    logs = np.log(data[["a", "b"]].to_numpy() / data[["c"]].to_numpy())
    beta, lambdas, alpha = pair("beta"), pair("lambda"), pair("alpha")
    for name in {"year", "urban"} & set(form.variables):
        alpha = alpha + pair("alpha", f":{name}") * data[[name]].to_numpy()
    gamma = np.stack([pair("gamma:a"), pair("gamma", ":b")], axis=-1)
    moved = (gamma * logs[:, None]).sum(axis=-1)
    real = np.log(data.x / data.c).to_numpy() - ((alpha + moved / 2) * logs).sum(axis=-1)
    real, deflated = real[..., None], (real * np.exp(-(beta * logs).sum(axis=-1)))[..., None]
    w = alpha + moved + (beta + lambdas * deflated) * real
    mu = beta + 2 * lambdas * deflated
    slopes = gamma - mu[..., None] * (alpha + moved)[..., None, :]
    slopes -= (lambdas * real * deflated)[..., None] * beta[..., None, :]
    return w, slopes + (mu + w)[..., None] * w[..., None, :] - w[..., None] * np.eye(2)


def is_regular(form, betas, data):
    w, k = plain(form, betas, data)
    negative = (k[..., 0, 0] <= 0) & (k[..., 0, 0] * k[..., 1, 1] >= k[..., 0, 1] ** 2)
    return np.all(negative & (w >= 0).all(axis=-1) & (w.sum(axis=-1) <= 1), axis=-1)


def height(form, betas, data, weights=None, effects=False):
    weights = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    errors = data[SHARES[:2]].to_numpy() - plain(form, betas, data)[0]
    errors, freedom = errors * np.sqrt(weights)[:, None], len(data)
    if effects:
        dummies = pd.get_dummies(data.home).to_numpy(float)
        dummies = (dummies - np.average(dummies, 0, weights))[:, 1:] * np.sqrt(weights)[:, None]
        errors, freedom = errors - dummies @ np.linalg.pinv(dummies) @ errors, freedom - 59
    return -freedom / 2 * np.linalg.slogdet(np.swapaxes(errors, -1, -2) @ errors)[1]


@pytest.mark.parametrize(
    ("quadratic", "options"),
    [
        (False, {}),
        (False, {"entity": "home", "effects": "fixed", "weights": "x"}),
        (True, {}),
        (True, {"weights": "x"}),
    ],
)
def test_the_compiled_density_and_the_tangent_are_those_of_all_the_rows(quadratic, options):
    rng, data = np.random.default_rng(0), survey(300)
    data["b"] = data["c"] * (1 + data["urban"] + rng.integers(2, size=300))  # three values
    form = pr.AlmostIdeal(list("abc"), "x", quadratic=quadratic, shifters=["year", "urban"])
    system = pr.fit(form, data, shares=SHARES, region=None, draws=0, **options)._fitted
    assert isinstance(system.density, Routine)
    scale = system.maximum().scale
    x = system.estimate + 3 * scale @ rng.normal(size=len(scale))
    around = np.stack([x + 1e-4 * scale.T, x - 1e-4 * scale.T])

    def expected(betas):
        return height(form, betas, data, options.get("weights"), "effects" in options)

    rise = system.density(x)[0] - system.density(system.estimate)[0]
    assert rise == pytest.approx(expected(x) - expected(system.estimate), abs=1e-7)
    assert_allclose(system.density(x)[1] @ scale, np.subtract(*expected(around)) / 2e-4, atol=1e-4)
    rows = tangent_rows(system.equations, x)
    assert_allclose(rows.residuals(x), data[SHARES[:2]] - plain(form, x, data)[0], atol=1e-11)
    slopes = np.tensordot(rows.features, rows.weights[:, :, 1:] @ scale, axes=1)
    changes = np.subtract(*plain(form, around, data)[0]) / 2e-4
    assert_allclose(np.moveaxis(slopes, -1, 0), changes, atol=1e-8)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("rows", [1, 33, 100])
def test_verdicts_on_rows_are_those_of_the_formulas(quadratic, rows):
    rng, data = np.random.default_rng(rows), survey(rows)
    form = pr.AlmostIdeal(list("abc"), "x", quadratic=quadratic, shifters=["urban"])
    spreads = rng.uniform(0.01, 0.2, (500, 1))
    betas = form.initial_coefficients() + spreads * rng.normal(size=(500, form.n_coefficients))
    expected = is_regular(form, betas, data)
    assert 0.1 < expected.mean() < 0.9
    assert np.array_equal(form.bind(betas).check(pr.Points(data)).regular_draws, expected)


@pytest.fixture(scope="module", params=["independent", "quadratic", "robust"])
def pressed(request):
    """A fit whose posterior leans on the walls, and weighted draws from it by rejection."""
    data, rng = survey(60, own_price=0.27), np.random.default_rng(1)
    form = pr.AlmostIdeal(list("abc"), "x", quadratic=request.param == "quadratic")
    options = {"shares": SHARES, "errors": request.param.replace("quadratic", "independent")}
    run = QUICK | {"chains": 2, "draws": 2_000, "tune": 500}
    fit = pr.fit(form, data, region=pr.Points(data), **options, **run)
    free = fit._fitted.maximum()
    drawn = fit.posterior.coefficients.to_numpy().reshape(-1, form.n_coefficients)
    law = stats.multivariate_t(drawn.mean(axis=0), 1.3 * np.cov(drawn.T), df=8, seed=rng)
    proposals = law.rvs(150_000)
    proposals = np.vstack([p[is_regular(form, p, data)] for p in np.split(proposals, 30)])
    if request.param == "robust":
        distances = np.linalg.solve(free.scale, (proposals - free.coefficients).T)
        heights = -(distances**2).sum(axis=0) / 2
    else:
        heights = np.concatenate([height(form, p, data) for p in np.array_split(proposals, 30)])
    assert not is_regular(form, free.coefficients, data)
    return fit, proposals, heights - law.logpdf(proposals)


def with_squares(draws, proposals):
    standard = (draws - proposals.mean(axis=0)) / proposals.std(axis=0)
    return np.concatenate([standard, standard**2], axis=-1)


@pytest.mark.filterwarnings("ignore::pymc_regularity.RegionWarning")
def test_a_fit_recovers_the_truncated_posterior_and_every_draw_is_regular(pressed):
    fit, proposals, log_weights = pressed
    draws = fit.idata["posterior"]["beta"].to_numpy()
    assert is_regular(fit.form, draws, fit.data).all()
    assert float(fit.idata["sample_stats"]["bounces"].mean()) > 2
    means, errors = weighted_means(with_squares(proposals, proposals), log_weights)
    for k, series in enumerate(np.moveaxis(with_squares(draws, proposals), -1, 0)):
        assert_mean(series, means[k], 4 * errors[k])


@pytest.mark.parametrize("substeps", [2, 9])
def test_long_steps_in_substeps_leave_the_posterior_as_it_is(pressed, substeps):
    """Exact draws are moved with steps too long to be accurate, so only the test keeps them so."""
    fit, proposals, log_weights = pressed
    rng, domain = np.random.default_rng(2), fit._imposed.domain
    weights = np.exp(log_weights - log_weights.max())
    starts = proposals[rng.choice(len(weights), 8_000, p=weights / weights.sum())]
    known = WorkingSet(domain)
    known.curved_keys = [[tuple(z) for z in curved.nodes] for curved in domain.curved]
    start = Start(starts.mean(axis=0), np.linalg.cholesky(np.cov(starts.T)), known)
    chain = ReflectingChain(Problem(fit._fitted.density, domain, start))
    chain.step_size.value, chain.substep.value = 0.7, 1 / substeps
    assert chain._substeps == substeps
    ends = starts
    for _ in range(3):
        outcome = chain.run(ends, len(ends), rng)
        ends = outcome.ends
    assert 0.3 < outcome.acceptance.mean() < 0.9 and is_regular(fit.form, ends, fit.data).all()
    means, errors = weighted_means(with_squares(proposals, proposals), log_weights)
    found = with_squares(ends, proposals)
    spread = np.sqrt(found.var(axis=0) / len(found) + errors**2)
    assert np.abs((found.mean(axis=0) - means) / spread).max() < 4
