"""What is read from PyMC's stack frames, and that no value depends on who asks."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pymc.model_graph import ModelGraph
from pymc.sampling import forward, mcmc
from simulations import two_inputs

import pymc_regularity as pr

FORM = pr.GeneralizedLeontief(["p1", "p2"])
DATA = two_inputs(np.random.default_rng(0), cross=0.1)
COLUMNS = ["x1", "x2"]
SHORT = {"draws": 2, "tune": 2, "chains": 1, "progressbar": False}


def system_model(**prior):
    with pm.Model() as model:
        pr.DemandSystem("x", FORM, pr.Coefficients("beta", FORM, **prior), DATA, quantities=COLUMNS)
    return model


def steps_used(**options):
    """For each step that ``pm.sample`` ran, whether it is ours."""
    found = []
    pm.sample(
        callback=lambda trace, draw: found.append(["bounces" in each for each in draw.stats]),
        compute_convergence_checks=False,
        **SHORT | options,
    )
    return found[-1]


def test_a_bare_sample_moves_all_the_continuous_variables_together():
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, sigma=1)
        pm.Normal(
            "x", FORM.symbolic(beta, DATA).demands, pm.HalfNormal("s"), observed=DATA[COLUMNS]
        )
        pr.RegularityConstraint("regular", FORM, beta, pr.Points(DATA))
        assert steps_used() == [True]
        assert sorted(steps_used(target_accept=0.9)) == [False, True]


@pytest.mark.slow
def test_an_unconstrained_system_is_ours_unless_nuts_is_asked_for():
    with system_model():
        assert steps_used() == [True]
        assert steps_used(target_accept=0.9) == [False]


def test_predictive_draws_follow_observed_data_but_no_operation_sees_its_caller():
    model = system_model(mu=[1, 0.1, 1], sigma=1e-6)
    noisier = DATA[COLUMNS].to_numpy() + np.random.default_rng(1).normal(0, 5, (len(DATA), 2))
    replaced = pm.observe(model, {"x": noisier})

    def spread(each):
        drawn = pm.sample_prior_predictive(50, model=each, random_seed=0)["prior_predictive"]["x"]
        return float(drawn.std("draw").mean())

    # The noise of a replication is drawn from the residuals: 0.1 at first, and then 5.
    assert spread(model) == pytest.approx(0.1, rel=0.25)
    assert spread(replaced) == pytest.approx(5, rel=0.25)
    outside = pm.draw(replaced["x"], random_seed=0)
    with replaced:
        np.testing.assert_array_equal(pm.draw(replaced["x"], random_seed=0), outside)


def test_flat_coefficients_have_a_shape_and_no_draws():
    model = system_model()
    with model:
        pm.Deterministic("gaps", FORM.symbolic(model["beta"], DATA.head(4)).demands[1:])
    sizes = {plate.dim_info.lengths for plate in ModelGraph(model).get_plates()}
    assert {(3,), (30, 2), (3, 2)} <= sizes
    with pytest.raises(NotImplementedError, match="flat"):
        pm.draw([model["beta"].shape, model["gaps"]])


def test_a_change_in_pymc_is_an_error(monkeypatch):
    model = system_model(sigma=1)
    assign = mcmc.assign_step_methods
    monkeypatch.setattr(mcmc, "assign_step_methods", lambda *a, **k: assign(*a, **k))
    with pytest.raises(RuntimeError, match=r"assigned_vars.*Upgrade"):
        pm.sample(model=model, **SHORT)
    monkeypatch.delattr(forward, "sample_posterior_predictive")
    with pytest.raises(RuntimeError, match="sample_posterior_predictive, which PyMC"):
        pm.sample_prior_predictive(1, model=model)


def test_one_file_reads_the_locals_of_frames():
    files = Path(pr.__file__).parent.rglob("*.py")
    assert [file.name for file in files if "f_locals" in file.read_text("utf-8")] == ["callers.py"]
