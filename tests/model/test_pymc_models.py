"""Any PyMC model gets its true posterior, or a refusal."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.exceptions import SamplingError
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.model_graph import ModelGraph
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats
from simulations import leontief_design, two_inputs, weighted_means
from support import QUICK, assert_mean

import pymc_regularity as pr

FORM = pr.GeneralizedLeontief(["p1", "p2"])
DATA = two_inputs(np.random.default_rng(0))
DEMANDS = DATA[["x1", "x2"]].to_numpy()
REGION = pr.Points(DATA)
RUN = QUICK | {"chains": 2, "draws": 600, "tune": 500}
LOG = pm.distributions.transforms.log

COEFFICIENTS = [
    lambda scale: pr.Coefficients("beta", FORM),
    lambda scale: pr.Coefficients("beta", FORM, mu=1, sigma=scale),
    lambda scale: pm.LogNormal("beta", 0, scale, shape=3),
    lambda scale: pm.Uniform("beta", -1, 2 + scale, shape=3),
    lambda scale: 1 + scale * pm.StudentT("z", 4, shape=3),
    lambda scale: 2 * pm.Dirichlet("z", np.full(3, 2.0)),
    lambda scale: pm.Truncated("beta", pm.Normal.dist(1, scale), lower=-0.5, shape=3),
]
SCALES = [
    lambda: pm.HalfNormal("scale", 0.5),
    lambda: pm.Flat("scale", default_transform=LOG, initval=0.5),
    lambda: pm.Gamma("scale", 3, 6, default_transform=None),
    lambda: pm.Uniform("scale", 0.1, 0.2 + pm.Exponential("upper", 1)),
    lambda: pm.Data("scale", 0.4),
]
LIKELIHOODS = [
    lambda beta, scale: pm.Normal("y", FORM.symbolic(beta, DATA).demands, scale, observed=DEMANDS),
    lambda beta, scale: pr.DemandSystem("x", FORM, beta, DATA, quantities=["x1", "x2"]),
    lambda beta, scale: pm.Potential("y", -((beta - 1) ** 2).sum() / scale),
    lambda beta, scale: pm.Normal("y", pm.Uniform("under", -3, beta[0]), scale, observed=0.5),
]


@pytest.mark.filterwarnings("ignore::pymc_regularity.SamplerWarning")
@pytest.mark.parametrize("seed", range(len(COEFFICIENTS)))
@pytest.mark.slow
def test_a_step_has_the_density_and_the_support_of_the_model(seed):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        scale = SCALES[rng.integers(len(SCALES))]()
        if "scale" in model.named_vars:
            pm.Poisson("count", scale, observed=1)
        beta = COEFFICIENTS[seed](scale)
        LIKELIHOODS[(seed + seed // 4) % len(LIKELIHOODS)](beta, scale)
        pr.RegularityConstraint("regular", FORM, beta, REGION)
        step = pr.Reflect(model.free_RVs)
    density, domain, start, _ = step.problem
    logp, initial, gaps = model.compile_logp(), model.initial_point(), []
    for x in start.point + rng.normal(size=(60, len(start.point))) @ start.scale.T:
        point = step.vector.unravel(x, initial)
        with np.errstate(all="ignore"):
            theirs, ours = logp(point), density(x)[0] + step.vector.log_jacobian(point)
        assert bool(domain.contains(x) and np.isfinite(ours)) == np.isfinite(theirs)
        gaps += [ours - theirs] if np.isfinite(theirs) else []
    assert len(gaps) > 5
    assert_allclose(gaps, gaps[0], atol=1e-6)


def test_a_bound_that_is_a_coefficient_keeps_its_likelihood():
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, mu=1, sigma=0.3)
        pm.Normal("z", pm.Uniform("a", 0, beta[0]), 0.3, observed=2.0)
        scale = pm.Flat("scale", default_transform=LOG, initval=1.0)
        pm.Poisson("count", scale, observed=1)
        pr.RegularityConstraint("regular", FORM, beta, REGION)
        posterior = pm.sample(**RUN)["posterior"]
    rng = np.random.default_rng(0)
    bounds = np.abs(rng.normal(1, 0.3, (400_000, 1)))
    [mean], [error] = weighted_means(
        bounds, stats.norm.logpdf(2, rng.uniform(0, bounds), 0.3)[:, 0]
    )
    assert_mean(posterior["beta"][..., 0], mean, 4 * error)
    assert_mean(posterior["scale"], 2.0)  # Gamma(2, 1)


def least_squares():
    design = leontief_design(DATA[["p1", "p2"]]).reshape(-1, 3)
    return np.linalg.lstsq(design, DEMANDS.ravel())[0], 0.1**2 * np.linalg.inv(design.T @ design)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_posterior_and_its_mode_in_extreme_units(unit):
    with pm.Model():
        beta = pr.Coefficients("beta", FORM)
        pm.Normal("y", FORM.symbolic(beta, DATA).demands, 0.1 * unit, observed=unit * DEMANDS)
        pr.RegularityConstraint("regular", FORM, beta, REGION)
        draws = pm.sample(**RUN)["posterior"]["beta"] / unit
        mode = pr.find_mode()["beta"] / unit
    center, covariance = least_squares()
    spread, slopes = np.sqrt(covariance[1, 1]), covariance[1] / covariance[1, 1]
    cross = stats.truncnorm.mean(-center[1] / spread, np.inf, center[1], spread)
    for k, mean in enumerate(center + slopes * (cross - center[1])):
        assert_mean(draws[..., k], mean)
    assert_allclose(mode, center - slopes * min(center[1], 0), atol=1e-4)


@pytest.mark.slow
def test_steps_follow_set_data_and_forms_predict_at_data():
    with pm.Model():
        center, rows = pm.Data("center", np.ones(3)), pm.Data("rows", DATA[["p1", "p2"]])
        beta = pm.Deterministic("beta", center + 0.5 * pm.Normal("z", shape=3))
        demands = pm.Deterministic("demands", FORM.symbolic(beta, rows).demands)
        pm.Normal("y", demands, 0.1, observed=DEMANDS, shape=demands.shape)
        pr.RegularityConstraint("regular", FORM, beta, REGION)
        step = pr.Reflect()
        pm.set_data({"center": np.zeros(3)})
        idata = pm.sample(step=step, **RUN)
        pm.set_data({"rows": np.array([[1.0, 4.0]])})
        new = pm.sample_posterior_predictive(idata, var_names=["demands"], progressbar=False)
    draws = idata["posterior"]["beta"].to_numpy()
    assert draws[..., 1].min() >= 0
    assert_allclose(new["posterior_predictive"]["demands"][..., 0, 0], draws @ [1, 2, 0])


def test_hit_and_run_follows_set_data():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=50), rng.normal(0, 0.1, 50)
    with pm.Model():
        y, b = pm.Data("observed", 1 + 2 * x + noise), pm.Normal("b", 0, 10, shape=2)
        pr.TwoPieceNormal("y", b[0] + b[1] * x, 0.2, 0.5, observed=y)
        step = pr.HitAndRun()
        pm.set_data({"observed": -3 - x + noise})
        draws = pm.sample(step=step, **RUN)["posterior"]["b"]
    assert_mean(draws[..., 1], np.polyfit(x, -3 - x + noise, 1)[0])


def test_copies_of_a_model_keep_their_step_and_start_regular():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", 0.3)
        beta = pr.Coefficients("beta", FORM, mu=pm.Data("center", [1, -0.01, 1]), sigma=scale)
        pm.Normal("y", FORM.symbolic(beta, DATA).demands, 0.1, observed=DEMANDS)
        pr.RegularityConstraint("regular", FORM, beta, REGION)
    copies = model.copy(), pm.do(model, {"center": np.zeros(3)}), pm.observe(model, {"y": DEMANDS})
    for copy in (freeze_dims_and_data(model), *copies):
        assert list(assign_step_methods(copy)[1]) == [pr.Reflect]
    short = QUICK | {"draws": 20, "tune": 20, "chains": 1, "compute_convergence_checks": False}
    with model.copy() as copy:
        idata = pm.sample(step=pm.NUTS([copy["scale"]]), **short)
    assert idata["posterior"]["beta"][..., 1].min() >= 0


def test_a_hand_written_wall_is_respected_without_stalling():
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, mu=3, sigma=0.5)
        pm.Potential("hand", pm.math.log(pm.math.switch(beta[0] >= beta[2], 1, 0.0)))
        pr.RegularityConstraint("regular", FORM, beta, REGION)
        idata = pm.sample(**RUN)
    assert_mean(idata["posterior"]["beta"][..., 0], 3 + 0.5 / np.sqrt(np.pi))  # the larger of two
    assert idata["sample_stats"]["gradients"].mean() < 100


def test_sample_prior_takes_initvals_and_warns_of_potentials():
    with pm.Model():
        beta = pm.Normal("beta", 3, 0.5, shape=3, initval=np.ones(3))
        pr.RegularityConstraint("regular", FORM, beta, REGION)
        pm.Potential("likelihood", -50 * (beta**2).sum())
        assert_mean(pr.sample_prior(potentials=[], **RUN)["prior"]["beta"][..., 0], 3)
        with pytest.warns(pr.RegularityWarning, match="likelihood"):
            pr.sample_prior(**RUN)


def test_named_submodels_have_rows_of_their_own_and_can_be_drawn():
    with pm.Model() as model:
        for sector, rows in {"a": DATA, "b": DATA.head(20)}.items():
            with pm.Model(sector):
                beta = pr.Coefficients("beta", FORM)
                pr.DemandSystem("x", FORM, beta, rows, quantities=["x1", "x2"])
    assert {len(values) for values in model.coords.values()} >= {20, 30}
    assert ModelGraph(model).get_plates()


def test_two_piece_draws_refuse_a_bad_gamma():
    with pytest.raises(ValueError, match="gamma"):
        pm.draw(pr.TwoPieceNormal.dist(0, 1, 1.5))


@pytest.mark.parametrize(
    "call",
    [
        lambda: pm.find_MAP(progressbar=False),
        lambda: pm.fit(50, progressbar=False),
        lambda: pm.sample(500, tune=0, chains=1, step=pm.Metropolis(scaling=1e-4), **QUICK),
    ],
    ids=["find_MAP", "ADVI", "Metropolis"],
)
@pytest.mark.slow
def test_methods_that_cannot_see_the_walls_warn(call):
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, mu=[1, -0.5, 1], sigma=1)
        pr.RegularityConstraint("regular", FORM, beta, REGION)
        with pytest.warns(pr.SamplerWarning), suppress(SamplingError, FloatingPointError):
            call()
