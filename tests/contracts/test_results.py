"""Contracts on what a fit gives, for every case."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from contract_support import (
    elasticities,
    our_warnings,
    outcome_of,
    parameters,
    public_calls,
    technology_of,
)
from numpy.testing import assert_allclose
from registry import CASES, Case

import pymc_regularity as pr

# What is costly to work out a second time, or needs the model that no file holds
NOT_REPEATED = {"test", "model"}


@pytest.fixture(scope="module", params=parameters(CASES))
def fitted(request):
    """A case, its data, its fit, and the result or the error of each public call."""
    case = request.param
    data, _ = case.simulate()
    with our_warnings():
        fit = case.fit(data)
        calls = public_calls(fit, data.tail(6))
        outcomes = {name: outcome_of(call) for name, call in calls.items()}
    return case, data, fit, outcomes


def test_each_member_gives_finite_numbers_or_a_reason(fitted):
    case, _, _, outcomes = fitted
    for name, outcome in outcomes.items():
        if isinstance(outcome, str):
            assert len(outcome.split()) > 5, name
            continue
        if "There are no standard errors" in getattr(outcome, "attrs", {}).get("uncertainty", ""):
            intervals = outcome.iloc[:, 1:].filter(regex="^(?!(frontier|transient|persistent)$)")
            assert intervals.isna().all(axis=None), name
            outcome = outcome.iloc[:, 0]
        assert np.isfinite(np.asarray(outcome, dtype=float)).all(), name
    given = {name for name, outcome in outcomes.items() if not isinstance(outcome, str)}
    assert given >= {"residuals", "coefficient_table", "error_covariance", "predict"}
    if case.economy != "formula":
        assert given >= {"mode", "unrestricted", "log_likelihood", "test"}
        assert "elasticity_table" in given
        assert "scenario" in given or case.is_frontier
    assert (given >= {"first_stage", "test_exogeneity"}) == case.instrumented
    if case.sampled:
        assert given >= {"covariance"}
        is_within = case.is_frontier and case.effects == "fixed"
        assert ("loo" in given) == (not (case.has_sandwich or is_within))
        for name in ("coefficient_table", "predict"):
            assert (outcomes[name]["upper"] > outcomes[name]["lower"]).all(), name


def test_whole_entities_are_left_out_only_where_their_density_is_known(fitted):
    case, data, fit, outcomes = fitted
    with our_warnings():
        result = outcome_of(lambda: fit.loo(by="entity"))
    is_conditional = not case.is_frontier and (case.effects or case.errors == "ar1")
    assert isinstance(result, str) == bool(isinstance(outcomes["loo"], str) or is_conditional)
    assert isinstance(result, str) or result.n_data_points == data["firm"].nunique()


def test_the_summary_prints_and_its_verdict_is_true(fitted):
    case, data, fit, _ = fitted
    with our_warnings():
        text = str(fit.summary())
        plots = [lambda: pr.plots.residuals(fit), lambda: pr.plots.elasticity_along(fit, *"aaa")]
        for plot in [*plots, lambda: pr.plots.free_against_regular(fit)]:
            outcome_of(plot)
    plt.close("all")
    assert all(name in text for name in fit.coefficient_names)
    assert ("Convergence:" in text) == case.sampled
    if case.economy == "formula":
        return
    is_regular = technology_of(fit, case).check(pr.Points(data), case.conditions).regular
    assert is_regular or case.region is None
    assert ("violated" in text) == (not is_regular)
    assert not is_regular or case.region is not None or case.truth != "irregular"


def test_what_is_saved_or_pickled_comes_back_equal(fitted, tmp_path):
    case, data, fit, outcomes = fitted
    fit.save(tmp_path / "fit.nc")
    own = {"form": fit.form} if case.economy == "own form" else {}
    loaded = pr.load(tmp_path / "fit.nc", conditions=case.conditions, **own)
    left_out = NOT_REPEATED | ({"mode"} if case.own_model else set())
    with our_warnings():
        for copy in (loaded, pickle.loads(pickle.dumps(fit))):
            assert type(copy) is type(fit) and str(copy.summary()) == str(fit.summary())
            for name, call in public_calls(copy, data.tail(6)).items():
                if name in left_out:
                    continue
                outcome = outcome_of(call)
                if isinstance(outcome, pd.DataFrame):
                    pd.testing.assert_frame_equal(outcome, outcomes[name], rtol=1e-9)
                elif isinstance(outcome, str):
                    assert outcome == outcomes[name]
                else:
                    assert_allclose(np.sort(outcome, None), np.sort(outcomes[name], None), 1e-9)


def assert_same_predictions(part, whole):
    """Their noise is drawn afresh, so they agree within Monte Carlo error, of 300 draws each."""
    whole = whole.loc[part.index]
    assert (abs(part["mean"] - whole["mean"]) < 5 * np.sqrt(2 / 300) * whole["sd"]).all()


def test_results_for_some_rows_are_that_part_of_those_for_all(fitted):
    case, data, fit, outcomes = fitted
    firms = data[data["firm"].isin([7, 31])].iloc[::-1]
    one_zone = data[data["zone"] == "west"].tail(5)
    with our_warnings():
        for rows in (firms, one_zone):
            if case.economy != "formula":
                technology = technology_of(fit, case)
                whole = elasticities(technology, data).sel(point=rows.index.to_numpy())
                assert_allclose(elasticities(technology, rows), whole, rtol=1e-8, atol=1e-10)
            if case.sampled:
                assert_same_predictions(*(fit.predict(r, random_seed=0) for r in (rows, data)))
        if isinstance(scores := outcomes.get("efficiency"), pd.DataFrame):
            part = fit.efficiency(new_rows=firms)["efficiency"]
            assert_allclose(part, scores["efficiency"][firms.index], rtol=1e-9)


def test_a_maximum_is_at_least_that_of_each_model_it_nests(fitted):
    case, data, fit, _ = fitted

    def height(each):
        if case.is_frontier:
            return each.maximum_likelihood().log_likelihood
        return each.log_likelihood(each.mode())

    # Clustered errors have their mode in another metric, so only the free maxima compare.
    case = case.but(sampled=False, own_model=False)
    case = case.but(region=None) if case.has_sandwich and not case.is_frontier else case
    if case.zeros == "censored":  # each model picks its own rule for the conditions
        case = case.but(region=None)
    with our_warnings():
        own = height(case.fit(data))
        assert own <= height(case.but(region=None).fit(data)) + 1e-3
        for smaller in case.nested():
            goods = fit.form.inputs if case.economy == "aim" else None
            assert own >= height(smaller.fit(data, goods)) - 1e-3, smaller


def test_no_interval_has_no_width():
    case = Case("leontief")
    data, _ = case.simulate()
    fit = case.fit(data)
    alone = fit.mode().scenario(data.head(1), {"a": 1.1})
    assert alone[["lower", "upper"]].isna().all(axis=None) and "fit.scenario" in repr(alone)
    table = fit.scenario(data.head(1), {"a": 1.1})
    assert_allclose(table["percent_change"], alone["percent_change"])
    assert (table["upper"] > table["lower"]).all()


@pytest.mark.slow
def test_new_rows_find_their_firm_however_its_id_is_spelt():
    case = Case("leontief", sampled=True, effects="fixed")
    data, _ = case.simulate()
    padded = data.assign(firm=data["firm"].map("{:04d}".format))
    fit = case.fit(padded)
    predicted = fit.predict(data.tail(4), random_seed=0)
    assert_same_predictions(predicted, fit.predict(padded, random_seed=0))
