"""``as_fit``: a model of the user's own gets a fit, or is told what it lacks."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from simulations import PANEL_COLUMNS, leontief_design, leontief_panel, two_inputs
from support import QUICK

import pymc_regularity as pr
from pymc_regularity.model.compat import dataset, groups, inference_data

FORM = pr.GeneralizedLeontief(["p1", "p2"])
DATA = two_inputs(np.random.default_rng(0), cross=0.05)
DEMANDS = DATA[["x1", "x2"]].to_numpy()
SHORT = QUICK | {"draws": 300, "tune": 300, "chains": 2}


def draws_of(**variables):
    """Inference data from arrays by chain and draw, so that most tests need not sample."""
    arrays = {
        name: (("chain", "draw", *(f"{name}_{j}" for j in range(values.ndim - 2))), values)
        for name, values in variables.items()
    }
    shape = next(iter(variables.values())).shape
    coords = {"chain": range(shape[0]), "draw": range(shape[1])}
    return inference_data({"posterior": xr.Dataset(arrays, coords)})


BETAS = np.abs(np.random.default_rng(1).normal([1, 0.2, 1], 0.05, (4, 500, 3)))


@pytest.fixture(scope="module")
def student():
    """Non-centred: the coefficients are no variable of the model, and ``beta`` is not them."""
    with pm.Model() as model:
        coefficients = np.array([1, 0, 1]) + 0.5 * pm.Normal("beta", shape=3)
        demands = FORM.symbolic(coefficients, DATA).demands
        freedom = np.float64(5)  # PyMC 5 takes the log gamma of a bare 5 in single precision
        pm.StudentT("x", freedom, mu=demands, sigma=pm.HalfNormal("scale"), observed=DEMANDS)
        pr.RegularityConstraint("regular", FORM, coefficients, pr.String(DATA))
        idata = pm.sample(**SHORT)
    return model, idata, pr.as_fit(idata, model)


def test_tables_are_those_of_the_draws(student):
    _, idata, fit = student
    betas = np.array([1, 0, 1]) + 0.5 * idata["posterior"]["beta"].to_numpy().reshape(-1, 3)
    assert_allclose(fit.coefficient_table()["upper"], np.quantile(betas, 0.95, axis=0))
    assert_allclose(fit.covariance(), np.cov(betas.T, ddof=0))
    p1, p2 = DATA[["p1", "p2"]].mean()
    substituted = betas[:, 1] * np.sqrt(p2 / p1)
    cross = substituted / 2 / (betas[:, 0] + substituted)
    assert fit.elasticity_table()["mean"]["p1", "p2"] == pytest.approx(cross.mean())
    summary = fit.summary()
    assert summary.estimates["mean"]["scale"] == pytest.approx(idata["posterior"]["scale"].mean())
    assert "region's 30 rows stand for the data" in summary.lines[0] and "proved" in str(summary)
    with pytest.warns(pr.RegionWarning):
        fit.posterior.scenario(DATA.head(1), {"p1": 5})
    assert pr.plots.elasticity_along(fit, "p1", "p1", "p2").lines
    assert set(idata["posterior"].data_vars) == {"beta", "scale"} and "log_likelihood" not in idata


def test_the_mode_and_loo_are_the_models_own(student):
    model, idata, fit = student
    expected = np.array([1, 0, 1]) + 0.5 * pr.find_mode(model)["beta"]
    assert_allclose(fit.mode().coefficients, expected)
    fit.loo()
    beta, scale = (idata["posterior"][name].to_numpy()[1, 7] for name in ("beta", "scale"))
    means = leontief_design(DATA[["p1", "p2"]]) @ (np.array([1, 0, 1]) + 0.5 * beta)
    assert_allclose(
        fit.idata["log_likelihood"]["x"][1, 7], stats.t.logpdf(DEMANDS, 5, means, scale)
    )


def test_what_needs_a_built_in_likelihood_says_so(student):
    fit = student[2]
    calls = [fit.residuals, fit.test, fit.unrestricted, fit.best_draw, fit.error_covariance]
    for call in [*calls, lambda: fit.predict(DATA), lambda: pr.plots.residuals(fit)]:
        with pytest.raises(ValueError, match=r"needs a built-in likelihood.*no DemandSystem"):
            call()


def test_it_is_saved_and_pickled_without_the_model(student, tmp_path):
    fit = student[2]
    fit.save(tmp_path / "own.nc")
    for copy in (pr.load(tmp_path / "own.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(copy.elasticity_table(), fit.elasticity_table())
        with pytest.raises(ValueError, match=r"call pr\.as_fit"):
            copy.mode()


def test_a_demand_system_gives_what_fit_gives():
    panel = leontief_panel(np.random.default_rng(0), rho=0.6, effects=0.1)
    form = pr.GeneralizedLeontief(list("abc"))
    options = PANEL_COLUMNS | {
        "entity": "firm",
        "time": "year",
        "errors": "ar1",
        "effects": "fixed",
    }
    built = pr.fit(form, panel, region=pr.Points(panel), **options, **SHORT)
    with pm.Model() as model:
        pm.Normal("rho")  # so that the system's own has another name
        beta = pr.Coefficients("slopes", form)
        pr.DemandSystem("x", form, beta, panel, **options)
        pr.RegularityConstraint("regular", form, beta, pr.Points(panel))
    posterior = dataset(built.idata, "posterior").rename(beta="slopes", rho="x_rho")
    posterior["rho"] = 0 * posterior["x_rho"]
    fit = pr.as_fit(inference_data({"posterior": posterior}), model)
    later = panel.tail(2).assign(year=[2006, 2007])
    pd.testing.assert_frame_equal(*(f.predict(later, random_seed=0) for f in (fit, built)))
    pd.testing.assert_frame_equal(fit.residuals(), built.residuals(built.mean()))
    assert "NOT CONVERGED" in str(fit.summary())  # the unrelated rho never moved
    for other in (panel.head(9), panel.assign(xa=2 * panel.xa)):
        with pytest.raises(ValueError, match="other rows than data="):
            pr.as_fit(inference_data({"posterior": posterior}), model, data=other)
    assert len(pr.as_fit(inference_data({"posterior": posterior}), model, data=panel).data) == len(
        panel
    )


def test_several_vectors_or_constraints_need_a_name():
    wide = pr.Box({"p1": (0.5, 2), "p2": (0.5, 2)})
    with pm.Model() as model:
        first, second = (pr.Coefficients(name, FORM, sigma=1) for name in ("first", "second"))
        pr.RegularityConstraint("concave", FORM, first, wide, "concave_prices")
        pr.RegularityConstraint("rising", FORM, first, pr.Points(DATA), "monotone_prices")
        pr.RegularityConstraint("other", FORM, second, wide)
    idata = draws_of(first=BETAS, second=2 * BETAS)
    with pytest.raises(ValueError, match=r"several vectors.*'concave', 'rising', 'other'"):
        pr.as_fit(idata, model)
    with pytest.raises(ValueError, match="several constraints"):
        pr.as_fit(idata, model, name="first")
    assert "'rising'" in str(pr.as_fit(idata, model, name="concave").summary())
    fit = pr.as_fit(idata, model, name="second")
    assert fit.region is wide
    assert_allclose(fit.mean().coefficients, 2 * BETAS.mean(axis=(0, 1)))
    with pytest.raises(ValueError, match="data="):
        fit.elasticity_table()
    assert (
        len(pr.as_fit(idata, model, name="second", data=DATA.clip(0.5, 2)).elasticity_table()) == 4
    )


def test_a_model_with_no_constraint(tmp_path):
    with pm.Model() as tagged:
        pr.Coefficients("beta", FORM)
        pm.Bernoulli("switch", 0.5, shape=2)
    switches = np.dstack([np.ones((4, 500), int), BETAS[..., 0] > 1])
    fit = pr.as_fit(draws_of(beta=BETAS, switch=switches), tagged)
    assert "no sign of trouble" in str(fit.summary()) and "No conditions" in str(fit.summary())
    fit.save(tmp_path / "own.nc")
    assert str(pr.load(tmp_path / "own.nc").summary()) == str(fit.summary())
    switches[0, :, 0] = 0
    assert "NOT CONVERGED" in str(
        pr.as_fit(draws_of(beta=BETAS, switch=switches), tagged).summary()
    )
    with pm.Model() as plain:
        pm.Normal("b", shape=3)
    with pytest.raises(ValueError, match="Give form="):
        pr.as_fit(draws_of(b=BETAS), plain)
    named = pr.as_fit(draws_of(b=BETAS), plain, name="b", form=FORM)
    pd.testing.assert_frame_equal(named.coefficient_table(), fit.coefficient_table())


def test_draws_that_are_not_the_models_are_noticed(student):
    model, idata, _ = student
    with pytest.raises(ValueError, match="other data for"):
        pr.as_fit(idata, pm.observe(model, {"x": DEMANDS + 1}))
    with pytest.raises(ValueError, match=r"no draws of \['beta'\]"):
        pr.as_fit(draws_of(other=BETAS), model)
    with pytest.warns(pr.SamplerWarning, match="40 of 40 draws"):
        fit = pr.as_fit(draws_of(beta=-BETAS), model)
    assert "violated" in str(fit.summary()) and "['scale']" in str(fit.summary())
    with pytest.warns(pr.SamplerWarning, match="10 of 40 draws"):
        pr.as_fit(draws_of(beta=BETAS * np.array([-1, 1, 1, 1])[:, None, None]), model)
    with pytest.raises(TypeError, match="Expected"):
        pr.as_fit(model, idata)


def test_data_that_were_set_after_sampling_are_not_used_for_loo_or_the_mode():
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, sigma=1)
        prices = pm.Data("prices", DATA[["p1", "p2"]].to_numpy())
        pm.Normal("x", FORM.symbolic(beta, prices).demands, 0.1, observed=DEMANDS)
        recorded = xr.Dataset({"prices": (("row", "price"), prices.get_value())})
        idata = inference_data(groups(draws_of(beta=BETAS)) | {"constant_data": recorded})
        pm.set_data({"prices": 2 * prices.get_value()})
        fit = pr.as_fit(idata)
    for call in (fit.loo, fit.mode):
        with pytest.raises(ValueError, match=r"\['prices'\] are not the data"):
            call()


def test_the_summary_repeats_a_steps_warning_of_another_peak():
    with pm.Model() as model:
        pr.Coefficients("beta", FORM)
    statistics = xr.Dataset({"mass_elsewhere": (("chain", "draw"), np.full((4, 500), 0.3))})
    idata = inference_data(groups(draws_of(beta=BETAS)) | {"sample_stats": statistics})
    assert "one peak of several" in str(pr.as_fit(idata, model).summary())


def test_labelled_draws_are_read_by_their_labels():
    coords = {"sector": ["A", "B"], "term": FORM.coefficient_names}
    with pm.Model(coords=coords) as model:
        beta = pm.Normal("beta", dims=("sector", "term"))
        pr.RegularityConstraint("A", FORM, beta[0], pr.Points(DATA))
    values = np.stack([BETAS, 2 * BETAS], axis=2)
    draws = xr.Dataset({"beta": (("chain", "draw", *coords), values)}, coords)
    draws = draws.assign_coords(chain=range(4), draw=range(500))
    shuffled = draws.isel(sector=[1, 0], term=[1, 2, 0]).transpose("term", "draw", ...)
    fit = pr.as_fit(inference_data({"posterior": shuffled}), model)
    assert_allclose(fit.mean().coefficients, BETAS.mean(axis=(0, 1)))
    for other in (
        draws.sel(sector=["B"]),
        draws.sel(sector="B"),
        draws.assign_coords(term=list("xyz")),
    ):
        with pytest.raises(ValueError, match=r"Give (all the draws|them all)"):
            pr.as_fit(inference_data({"posterior": other}), model)
    with pytest.warns(pr.SamplerWarning, match=r"has \['rho'\], which the model has not"):
        pr.as_fit(inference_data({"posterior": draws.assign(rho=draws.beta[..., 0, 0])}), model)


def test_the_coefficients_chains_are_judged_though_their_parents_were_not_recorded():
    with pm.Model() as model:
        beta = pm.Deterministic("beta", pm.Normal("z", shape=3) * np.array([1, 0, 1]))
        pm.Normal("other")
        pr.RegularityConstraint("regular", FORM, beta + np.array([0, 0.2, 0]), pr.Points(DATA))
    betas = BETAS * [1, 0, 1]
    for apart, verdict in ((0, "no sign of trouble"), (1, "NOT CONVERGED")):
        drawn = betas * (1 + apart * np.arange(4)[:, None, None])
        fit = pr.as_fit(draws_of(beta=drawn, other=BETAS[..., 0]), model)
        assert verdict in fit.summary().lines[1]


@pytest.mark.parametrize("constraints_first", [False, True])
def test_a_sectors_region_is_held_against_its_own_data_alone(constraints_first):
    sectors = [DATA, DATA.assign(p1=9 * DATA.p1)]

    def build(regions):
        with pm.Model() as model:
            beta = pm.Normal("beta", shape=(2, 3))
            for constrains in (constraints_first, not constraints_first):
                for j, rows in enumerate(sectors):
                    if constrains:
                        pr.RegularityConstraint(f"r{j}", FORM, beta[j], pr.String(regions[j]))
                    else:
                        pr.DemandSystem(f"x{j}", FORM, beta[j], rows, quantities=["x1", "x2"])
        return model

    with pytest.warns(pr.RegionWarning, match="leaves out 30 of 30"):
        build([DATA, DATA])
    build(sectors)


def test_loo_asks_which_of_several_observed_variables():
    with pm.Model() as model:
        beta = pr.Coefficients("beta", FORM, sigma=1)
        for j, name in enumerate(["x1", "x2"]):
            pm.Normal(name, FORM.symbolic(beta, DATA).demands[:, j], 1, observed=DATA[name])
    fit = pr.as_fit(draws_of(beta=BETAS), model)
    with pytest.raises(ValueError, match=r"observes \['x1', 'x2'\].*var_name="):
        fit.loo()
    assert fit.loo(var_name="x2").n_data_points == len(DATA)


def test_the_mode_with_a_drawn_covariance_is_that_of_maximum_likelihood():
    klem = pr.datasets.load("klem")
    form = pr.CobbDouglas(["pK", "pL", "pE"], "y")
    columns = {"quantities": ["xK", "xL", "xE"]}
    with pm.Model() as model:
        beta = pr.Coefficients("beta", form)
        pr.DemandSystem("x", form, beta, klem, covariance="drawn", **columns)
    mode = pr.find_mode(model)
    fit = pr.fit(form, klem, region=None, draws=0, **columns)
    errors = fit.residuals().to_numpy()
    assert_allclose(mode["beta"], fit.mode().coefficients, atol=1e-5)
    assert_allclose(mode["x_covariance"], errors.T @ errors / (len(klem) + 3 + 1), rtol=1e-3)
    draws = draws_of(
        **{k: v * BETAS[..., 0].reshape(4, 500, *[1] * v.ndim) for k, v in mode.items()}
    )
    assert "x_covariance[0, 1]" in pr.as_fit(draws, model).summary().estimates.index


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize("constrained", [True, False])
def test_predictions_that_overwrite_the_record_of_the_data_do_not_pass_for_them(constrained):
    fitted = DATA[["p1", "p2"]].to_numpy()
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, sigma=1)
        pm.Normal(
            "x", FORM.symbolic(beta, pm.Data("prices", fitted)).demands, 0.1, observed=DEMANDS
        )
        if constrained:
            pr.RegularityConstraint("regular", FORM, beta, pr.Points(DATA))
        idata = pm.sample(**SHORT)
        right = pr.as_fit(idata).mode().coefficients
        pm.set_data({"prices": fitted * [2, 1]})
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        for call in (pr.as_fit(idata).mode, pr.as_fit(idata).loo):
            with pytest.raises(ValueError, match=r"are not the data|has replaced the record"):
                call()
        pm.set_data({"prices": fitted})
        if constrained:
            assert_allclose(pr.as_fit(idata).mode().coefficients, right)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("is_system", [True, False])
def test_predictive_sampling_changes_nothing_that_is_read_from_the_model(is_system):
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, sigma=1)
        if is_system:
            pr.DemandSystem("x", FORM, beta, DATA, quantities=["x1", "x2"])
        else:
            pm.Normal("x", FORM.symbolic(beta, DATA).demands, 0.1, observed=DEMANDS)
        pr.RegularityConstraint("regular", FORM, beta, pr.Points(DATA))
        idata = pm.sample(**SHORT)
        before = pr.as_fit(idata)
        summary, mode, loo = str(before.summary()), before.mode().coefficients, before.loo()
        pm.sample_posterior_predictive(idata, progressbar=False)
        after = pr.as_fit(idata)
        assert str(after.summary()) == summary
        assert_allclose(after.mode().coefficients, mode)
        assert str(after.loo()) == str(loo)


@pytest.mark.slow
def test_the_mode_keeps_a_users_potential_that_is_named_like_a_jacobian():
    with pm.Model():
        beta = pr.Coefficients("beta", FORM)
        pr.DemandSystem("x", FORM, beta, DATA, quantities=["x1", "x2"])
        pm.Potential("x_jacobian", -1e8 * (beta[1] - 0.2) ** 2)
        assert pr.find_mode()["beta"][1] == pytest.approx(0.2, abs=1e-3)
