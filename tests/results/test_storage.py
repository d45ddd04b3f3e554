import pickle

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from support import KLEM, PRICES, QUICK, Roots, fit_klem

import pymc_regularity as pr

SHORT = QUICK | {"draws": 100, "tune": 100, "chains": 2}


def round_trip(fit, folder, **again):
    fit.save(folder / "fit.nc")
    return pr.load(folder / "fit.nc", **again)


def test_a_fit_comes_back_whole(string_fit, tmp_path):
    loaded = round_trip(string_fit, tmp_path)
    assert str(loaded.summary()) == str(string_fit.summary())
    pd.testing.assert_frame_equal(loaded.data, string_fit.data)
    assert set(loaded.idata) == set(string_fit.idata)
    assert_array_equal(
        az.from_netcdf(tmp_path / "fit.nc")["posterior"]["beta"], string_fit.posterior.coefficients
    )
    assert [rv.name for rv in loaded.model.free_RVs] == ["beta"]
    assert round_trip(loaded, tmp_path).posterior.check(loaded.region, "all").proved


@pytest.mark.parametrize(
    ("form", "region"),
    [
        (
            pr.Translog(PRICES, "y", "t", neutral_trend=True).restrict("y:y = 0"),
            pr.Hull(KLEM, logs=True),
        ),
        (
            pr.AIM(dict(zip("KLÉM", PRICES, strict=True)), "y", order=1),
            pr.Box.around(KLEM, 0.1) | pr.Points(KLEM),
        ),
        (
            pr.NormalizedQuadratic(PRICES, "y", weights=[1, 2, 3, 4]),
            pr.String(KLEM, KLEM.iloc[3], KLEM.tail(1) * 1.1),
        ),
        (pr.CES(PRICES, "y", shifters=["t"]), pr.Everywhere()),
        (pr.CobbDouglas(PRICES, "y"), None),
    ],
)
def test_every_form_and_region_saves_and_pickles(form, region, tmp_path):
    data = KLEM.set_axis(pd.MultiIndex.from_arrays([["é"] * 25, KLEM.year], names=["land", "year"]))
    fit = fit_klem(region, form, data, draws=0)
    for copy in (round_trip(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert repr(copy.form) == repr(form) and copy.data.index.equals(data.index)
        assert_allclose(copy.mode().coefficients, fit.mode().coefficients)


def test_own_forms_and_conditions_are_passed_again(tmp_path):
    def positive(local):
        return local.coefficient("ab")

    form = Roots(PRICES[:3])
    fit = pr.fit(
        form,
        KLEM,
        quantities=["xK", "xL", "xE"],
        region=pr.String(KLEM),
        conditions=["all", positive],
        draws=0,
    )
    with pytest.raises(ValueError, match="own form, Roots"):
        round_trip(fit, tmp_path)
    with pytest.raises(ValueError, match="not the Roots"):
        round_trip(fit, tmp_path, form=Roots(PRICES[1:]))
    with pytest.raises(ValueError, match="positive"):
        round_trip(fit, tmp_path, form=form)
    assert_allclose(
        round_trip(fit, tmp_path, form=form, conditions=positive).mode().coefficients,
        fit.mode().coefficients,
    )


def test_an_own_form_that_was_fitted_to_shares_alone_is_passed_as_it_was(tmp_path):
    class Logs(pr.CostForm):
        coefficient_names = ("level", "share")

        def log_cost(self, beta, x):
            return beta[0] + beta[1] * pt.log(x.prices[0] / x.prices[1]) + pt.log(x.prices[1])

    form = Logs(["pK", "pL"])
    fit = pr.fit(form, KLEM, quantities=["xK", "xL"], equations="shares", region=None, draws=0)
    assert round_trip(fit, tmp_path, form=form).coefficient_table().equals(fit.coefficient_table())


@pytest.mark.slow
def test_a_form_past_the_limits_opens_when_it_is_passed_again(tmp_path):
    data = pd.DataFrame(np.random.default_rng(0).lognormal(size=(200, 62))).add_prefix("x")
    data["soil"] = ["clay", "sand"] * 100
    inputs = list(data.columns[1:-1])
    form = pr.CobbDouglasProduction(inputs, "x0", shifters=["soil"]).restrict("x1 = 0")
    fit = pr.fit_frontier(form, data, draws=0)
    for wrong in (None, pr.CobbDouglasProduction(inputs[::-1], "x0", shifters=["soil"])):
        with pytest.raises(pr.DataError, match=r"limit of 60.*form="):
            round_trip(fit, tmp_path, form=wrong)
    assert round_trip(fit, tmp_path, form=form).ols().equals(fit.ols())


def test_a_box_of_levels_prints_as_it_did(tmp_path):
    data = KLEM.assign(era=pd.Categorical(KLEM.year // 10), side=["a", "b"] * 12 + ["a"])
    box = pr.Box(dict.fromkeys(PRICES, 1) | {"era": {195, 196}, "side": "a"})
    fit = fit_klem(box, pr.CobbDouglas(PRICES, shifters=["era", "side"]), data, draws=0)
    assert repr(round_trip(fit, tmp_path).region) == repr(box)


def test_a_frontier_comes_back_whole(tmp_path):
    data = pr.datasets.load("equipment").set_index("state")
    data["size"] = pd.Categorical(np.where(data.firms > 100, "large", "small"), ["small", "large"])
    prior = pr.FrontierPrior(precision=np.array([0.1, 0.2, 0.3]))
    fit = pr.fit_frontier(
        "log(value_added) ~ log(labor) + size", data, "production", prior=prior, **SHORT
    )
    for copy in (round_trip(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary()) and list(copy.prior.precision) == [
            0.1,
            0.2,
            0.3,
        ]


def test_damaged_newer_and_foreign_files(string_fit, tmp_path):
    path = tmp_path / "fit.nc"
    string_fit.save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file["regularity"].attrs["format_version"] = 4
    with pytest.raises(pr.DataError, match=r"version 4.*Upgrade"):
        pr.load(path)
    for size in (0, 100, len(whole) - 100):
        path.write_bytes(whole[:size])
        with pytest.raises(pr.DataError, match="truncated"):
            pr.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(pr.DataError, match="not written by"):
        pr.load(path)


@pytest.mark.slow
def test_fits_run_on_a_dask_cluster():
    form, region = pr.Translog(PRICES, "y"), pr.String(KLEM)
    options = SHORT | {"quantities": ["xK", "xL", "xE", "xM"], "region": region, "cores": None}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        remote = client.submit(pr.fit, form, KLEM, **options).result()
    assert_array_equal(
        remote.posterior.coefficients, pr.fit(form, KLEM, **options).posterior.coefficients
    )
