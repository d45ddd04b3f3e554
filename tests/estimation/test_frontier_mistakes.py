"""Mistakes in a frontier's data that can be told, and calls that are natural to try."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from simulations import frontier_panel
from support import QUICK

import pymc_regularity as pr

PANEL = frontier_panel(np.random.default_rng(0), farms=30)
RUN = QUICK | {"draws": 200, "tune": 200, "chains": 2}


def simulated(rows=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.5, (rows, 2)), columns=["k", "l"])
    errors = rng.normal(0, 0.08, rows) - np.abs(rng.normal(0, 0.25, rows))
    return data.assign(y=data.k**0.4 * data.l**0.5 * np.exp(errors))


def frontier(model, data, **options):
    kind = "production" if isinstance(model, str) else None
    return pr.fit_frontier(model, data, kind, **{"errors": "half-normal", "draws": 0} | options)


@pytest.mark.no_model
@pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
@pytest.mark.parametrize(
    ("column", "rows", "errors"),
    [("y", [7], "half-normal"), ("y", [7, 9], "two-piece"), ("k", [7], "half-normal")],
)
def test_a_typo_is_named_in_the_summary(column, rows, errors):
    data = simulated(2000)
    form = pr.TranslogProduction(["k", "l"], "y")
    assert "dominated" not in str(frontier(form, data, errors=errors).summary())
    data.loc[rows, column] *= 1000
    named = "row 7 " if len(rows) == 1 else "rows 7, 9 "
    assert f"dominated by {named}" in str(frontier(form, data, errors=errors).summary())


@pytest.mark.no_model
@pytest.mark.parametrize("kind", [pr.TranslogProduction, pr.TranslogOutputDistance])
def test_an_output_among_the_inputs_is_told(kind):
    frontier(kind(["k", "l"], "y"), simulated())
    with pytest.warns(pr.DataWarning) as caught:
        frontier(kind(["y", "l"], "k"), simulated())
    assert any("['l'] have the wrong sign" in str(each.message) for each in caught)


@pytest.mark.no_model
def test_a_distance_function_with_its_sides_swapped_is_told():
    with pytest.warns(pr.DataWarning, match="outputs and inputs are not swapped"):
        frontier(pr.TranslogInputDistance(["y"], ["k", "l"]), simulated())


@pytest.mark.no_model
@pytest.mark.parametrize(
    ("name", "factor", "sign"),
    [("profit", 900, "size of"), ("ln_y", 25, "standard deviation"), ("log10_y", 0.43, "base")],
)
def test_a_response_that_no_natural_log_is_like_has_no_scores(name, factor, sign):
    data = simulated()
    data[name] = factor * np.log(data.y)
    fit = frontier(f"{name} ~ log(k) + log(l)", data)
    with pytest.raises(ValueError, match=f"natural logs.*{sign}"):
        fit.efficiency()


@pytest.mark.no_model
def test_new_rows_may_come_first_and_scores_alone_are_plotted():
    fit = frontier("log(y) ~ log(x)", PANEL)
    scores = fit.maximum_likelihood().efficiency
    assert_allclose(fit.efficiency(PANEL.head())["efficiency"], scores.head())
    with pytest.raises(TypeError, match="new_rows=rows"):
        fit.efficiency(PANEL.head(), 0.8)
    assert_allclose(pr.plots.efficiency(scores).lines[0].get_ydata(), np.sort(scores))
    with pytest.raises(TypeError, match="efficiency"):
        pr.plots.efficiency(fit.maximum_likelihood())
    plt.close("all")


def test_pymc_gives_a_panels_log_likelihood_by_entity(monkeypatch):
    panel = {"entity": "farm", "inefficiency": "constant"}
    fit = frontier("log(y) ~ log(x)", PANEL.assign(farm=100 - PANEL.farm), **panel | RUN)
    stored = fit.idata["log_likelihood"]["y"].copy()
    del fit.idata["log_likelihood"]
    pm.compute_log_likelihood(fit.idata, model=fit.model, progressbar=False)
    monkeypatch.setattr("pymc_regularity.results.pointwise.MAX_POINTWISE_VALUES", 0)
    fit.loo()
    computed = fit.idata["log_likelihood"]["y"]
    assert_allclose(computed, stored, atol=1e-6)  # PyMC 5 has the root of 2 in single precision
    assert list(computed["entity"]) == list(range(71, 101))


def test_the_summarys_mean_efficiency_uses_the_sampling_weights():
    fit = frontier("log(y) ~ log(x)", PANEL, **RUN)
    weights = PANEL.u.to_numpy() / PANEL.u.mean()
    fit._frontier.layout.sampling_weights = weights
    mean = np.average(fit.efficiency()["efficiency"], weights=weights)
    assert f"Mean efficiency is {mean:.3f}" in str(fit.summary())
