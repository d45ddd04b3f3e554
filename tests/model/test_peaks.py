"""Mass on a second peak, a second piece or a heavy tail is found, and drawn in its share."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from simulations import two_inputs
from support import QUICK, assert_mean

import pymc_regularity as pr
from pymc_regularity.numerics.optimisation.peaks import Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.starts import Start
from pymc_regularity.numerics.optimisation.survey import Place, Survey, with_pieces
from pymc_regularity.numerics.walls.domain import Domain

FORM = pr.CobbDouglas(["a", "b"])
RUN = QUICK | {"chains": 2, "tune": 200, "compute_convergence_checks": False}
ANOTHER = "another peak, with roughly"


def convergence(fit):
    return next(line for line in fit.summary().lines if line.startswith("Convergence"))


@pytest.mark.parametrize("step", [None, pytest.param(pr.MHARA, marks=pytest.mark.slow)])
def test_a_sign_that_flips_with_a_coefficient_is_drawn_by_its_prior(step):
    """The data say that ``sign * intercept`` is 3, and the priors favour the positive pair."""
    with pm.Model() as model:
        beta = pr.Coefficients("beta", FORM, mu=[0.3, 0.5], sigma=[2, 0.1])
        pr.RegularityConstraint("regular", FORM, beta, pr.Everywhere())
        sign = pm.Normal("sign", 0.2, 1)
        pm.Normal("y", sign * beta[0], 0.5, observed=3.0)
        pm.Normal("size", sign**2, 0.05, observed=1.0)
        with pytest.warns(pr.SamplerWarning, match=ANOTHER):
            idata = pm.sample(1500, step=step and step(model.free_RVs), **RUN)
    s, b = np.meshgrid(np.linspace(-1.5, 1.5, 1200), np.linspace(-7, 7, 500))
    logs = (
        ((b - 0.3) / 2) ** 2 + (s - 0.2) ** 2 + ((s * b - 3) / 0.5) ** 2 + ((s**2 - 1) / 0.05) ** 2
    )
    assert_mean(idata["posterior"]["sign"] < 0, np.average(s < 0, weights=np.exp(-logs / 2)))
    assert "each jumped between the peaks" in convergence(pr.as_fit(idata, model))


@pytest.mark.slow
def test_find_mode_leaves_the_peak_that_it_starts_on():
    with pm.Model():
        beta = pr.Coefficients("beta", FORM, mu=[-1, 0.5], sigma=1)
        pr.RegularityConstraint("regular", FORM, beta, pr.Everywhere())
        sign = pm.Normal("sign", 0.3, 1)
        pm.Normal("y", pt.stack([sign * beta[0], sign**2]), 0.05, observed=[3.0, 1.0])
        assert pr.find_mode()["sign"] < -0.9


def away_from(gap, middle=0.0):
    """A condition whose regular set is in two pieces."""
    return pr.Condition(lambda local: (local.coefficient("p1:p2") - middle) ** 2 - gap**2, "away")


def fit_two_inputs(**options):
    data = two_inputs(np.random.default_rng(0), rows=200, cross=0.1)
    options = {"quantities": ["x1", "x2"], "region": pr.Points(data.head(1))} | options
    return pr.fit(pr.GeneralizedLeontief(["p1", "p2"]), data, **options)


@pytest.mark.filterwarnings("ignore::pymc_regularity.RegionWarning")
@pytest.mark.parametrize(
    ("middle", "gap"), [(0.1, 1.5), pytest.param(1.0, 0.8, marks=pytest.mark.slow)]
)
def test_a_system_whose_regular_set_is_in_two_pieces(middle, gap):
    """The gap is in standard errors from the free estimate: around it, and then beside it."""
    free = fit_two_inputs(region=None, draws=0).coefficient_table().loc["p1:p2"]
    centre = free["mean"] + middle * free["sd"]
    with pytest.warns(pr.SamplerWarning, match=ANOTHER):
        fit = fit_two_inputs(conditions=away_from(gap * free["sd"], centre), draws=1500, **RUN)
    above, below = stats.norm.sf(middle + gap), stats.norm.cdf(middle - gap)
    draws = fit.posterior.coefficients.sel(coefficient="p1:p2")
    assert_mean(draws > centre, above / (above + below), slack=0.005)  # a t, and not a normal


class Slabs(Domain):
    """The first coordinate is under 0.5, between 1 and 2, or over 2.5."""

    is_convex = False

    def contains(self, x):
        return x[0] < 0.5 or 1 < x[0] < 2 or x[0] > 2.5


def test_a_light_peak_does_not_hide_a_heavy_piece():
    def normal(x):
        return -x @ x / 2, -x

    peak = Peak(np.zeros(2), 0.0, np.eye(2), Projector(Slabs()))
    start = Start(peak.point, peak.scale, peak.projector.known)
    far, middle = stats.norm.sf(2.5), stats.norm.sf(1) - stats.norm.sf(2)
    total = stats.norm.cdf(0.5) + middle + far
    ends = [(1 - far / total, np.zeros(2)), (far / total, np.array([2.6, 0]))]
    places = tuple(Place(share, x, x, np.eye(2)) for share, x in ends)
    found = with_pieces(places, normal, peak, start)
    assert 1 < found[1].point[0] < 2 and found[2] is places[1]
    assert sum(place.share for place in found) == pytest.approx(1)
    assert Survey(found).mass_elsewhere == pytest.approx((middle + far) / total, abs=0.09)


@pytest.mark.slow
def test_a_censored_fit_says_that_its_chains_cannot_reach_another_piece():
    """No wall holds the highest peak back, so only the search for pieces can find the other."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(0, 0.3, (200, 3)), columns=["a", "b", "x"])
    data["wa"] = rng.normal(0.1, 0.15, 200).clip(0, 1)
    data["wb"] = 1 - data["wa"]
    form = pr.AlmostIdeal(["a", "b"], "x")
    options = {"shares": ["wa", "wb"], "zeros": "censored"}
    free = pr.fit(form, data, region=None, draws=0, **options).coefficient_table().loc["beta:a"]
    gap = pr.Condition(
        lambda local: ((local.coefficient("beta:a") - free["mean"]) / free["sd"] - 0.9) ** 2 - 0.1
    )
    with pytest.warns(pr.SamplerWarning, match=ANOTHER):
        pr.fit(form, data, region=pr.Points(data), conditions=gap, draws=50, **options, **RUN)


@pytest.mark.slow
@pytest.mark.long_run
@pytest.mark.filterwarnings("ignore:.*wrong skew")
def test_quasi_concavity_alone_agrees_with_accept_reject():
    rng = np.random.default_rng(1)
    x = rng.normal(0, 0.5, (25, 2))
    y = (0.05 * x + 0.1 * x**2).sum(1) + rng.normal(0, 0.15, 25) - abs(rng.normal(0, 0.2, 25))
    data = pd.DataFrame(np.exp(np.c_[x, y]), columns=["a", "b", "y"])
    at = np.array([[-0.5, 0.3], [0.5, 0.4], [0, -0.5], [0.4, -0.4]])
    form = pr.TranslogProduction(["a", "b"], "y")

    def draws_of(count, **options):
        fit = pr.fit_frontier(form, data, errors="half-normal", draws=count, **RUN, **options)
        return fit.posterior.coefficients.to_numpy()

    _, a, b, aa, ab, bb = np.moveaxis(draws_of(15_000), -1, 0)[..., None]
    first, second = a + aa * at[:, 0] + ab * at[:, 1], b + ab * at[:, 0] + bb * at[:, 1]
    bordered = (aa - first) * second**2 - 2 * ab * first * second + (bb - second) * first**2
    kept = bb[(bordered <= 0).all(axis=-1)] > 0.45
    region = pr.Points(pd.DataFrame(np.exp(at), columns=["a", "b"]))
    with pytest.warns(pr.RegularityWarning) as caught:
        drawn = draws_of(4000, region=region, conditions="quasiconcave_inputs")
    assert any(ANOTHER in str(each.message) for each in caught)
    assert_mean(drawn[..., 5] > 0.45, kept.mean(), 3 * kept.std() / np.sqrt(kept.size))


@pytest.mark.slow
def test_a_cauchy_priors_tails_get_their_share():
    """Under the first coefficient's wall, the second can go far only if the first does too."""
    form = pr.CobbDouglasProduction(["a", "b"], "y")
    ordered = pr.Condition(lambda local: local.coefficient("a") - local.coefficient("b"))
    with pm.Model():
        beta = pm.Cauchy("beta", 0, 1, shape=3)
        pr.RegularityConstraint("regular", form, beta, pr.Points({"a": 1, "b": 1}), ordered)
        draws = pm.sample(2500, **RUN)["posterior"]["beta"].to_numpy()
    assert_mean(np.abs(draws[..., 0]) > stats.cauchy.isf(0.01), 0.02)
    assert_mean(draws[..., 1] > stats.cauchy.isf(0.01), 1 - 0.99**2)


def test_a_model_of_ones_own_says_how_far_it_was_moved_and_where():
    form = pr.Translog(["a", "b"])
    rows = pd.DataFrame({"a": [1.0, 2.0, np.exp(4)], "b": 1.0}, ["x", "y", "z"])
    with pm.Model() as model:  # the first share is 0.5 - 0.2 log a, within 0.01 each
        beta = pr.Coefficients("beta", form, mu=[0, 0.5, -0.2], sigma=0.01)
        pr.RegularityConstraint("regular", form, beta, pr.Points(rows))
        idata = pm.sample(20, **RUN | {"tune": 20})
    with pytest.warns(pr.RegionWarning, match=f"roughly {0.3 / 0.01 / np.sqrt(17):.1f} standard"):
        fit = pr.as_fit(idata, model)
    assert "Cost of the conditions: FAR" in str(fit.summary())
    assert fit.binding()[["condition", "row"]].values.tolist() == [["monotone_prices", "z"]]


@pytest.mark.slow
def test_a_heavy_tailed_prior_that_the_data_contradict_has_a_peak_at_each():
    with pm.Model():
        beta = pm.StudentT("beta", nu=3, mu=[1, 0.5], sigma=0.1)
        pr.RegularityConstraint("regular", FORM, beta, pr.Everywhere())
        pm.StudentT("y", nu=3, mu=beta[0], sigma=0.1, observed=9.0)
        with pytest.warns(pr.SamplerWarning, match=ANOTHER):
            assert_mean(pm.sample(1000, **RUN)["posterior"]["beta"][..., 0] > 5, 0.5)


@pytest.mark.slow
def test_the_labels_of_a_mixture_switch_though_the_search_starts_between_them():
    y = np.random.default_rng(0).normal(np.repeat([-3, 3], [30, 70]))
    with pm.Model():
        pr.RegularityConstraint(
            "regular", FORM, pr.Coefficients("beta", FORM, sigma=1), pr.Everywhere()
        )
        means, weight = pm.Normal("means", 0, 5, shape=2), pm.Beta("weight", 1, 1)
        pm.NormalMixture("y", pt.stack([weight, 1 - weight]), means, 1, observed=y)
        with pytest.warns(pr.SamplerWarning, match=ANOTHER):
            assert_mean(pm.sample(1000, **RUN)["posterior"]["means"][..., 0] > 0, 0.5)
