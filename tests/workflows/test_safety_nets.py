"""What is said when a proof, a search or a sampler cannot be trusted. All data are simulated."""

import re

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.graph.traversal import ancestors
from scipy import optimize, signal, stats
from simulations import leontief_design, two_inputs
from support import PRICES, QUANTITIES, QUICK

import pymc_regularity as pr
from pymc_regularity.numerics.optimisation import densities, likelihoods
from pymc_regularity.regularity.proofs.provers import SegmentProver
from pymc_regularity.regularity.regular_set import RegularSet

SHORT = QUICK | {"draws": 20, "tune": 20, "chains": 1}


# Proofs that run out of their budget


class Cancelling(pr.CostForm):
    """Where s equals t, the demands are a and b. But the prover sees terms of 1e10 that cancel.

    On ``DIAGONAL`` it is regular for any positive a and b, but proved only from about a = 9.3.
    """

    coefficient_names = ("a", "b")

    def cost(self, beta, x):
        s, t = x.shifters[0], x.shifters[1]
        return (beta[0] + 1e10 * (s - t) ** 2) * x.prices[0] + beta[1] * x.prices[1]


CANCELLING = Cancelling(["p", "q"], shifters=["s", "t"])
ORIGIN = {"p": 1.0, "q": 1.0, "s": 0.0, "t": 0.0}
DIAGONAL = pr.String(ORIGIN | {"s": 1.0, "t": 1.0}, center=ORIGIN)
PROVED, UNDECIDED, VIOLATED = [50, 1], [1, 1], [-1, 1]


def fit_cancelling(mean, spread, region=DIAGONAL, **options):
    noise = np.random.default_rng(0).normal(size=(2, 30))
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
    data = pd.DataFrame(ORIGIN | {"x": mean + spread * noise[0], "z": 1 + 0.05 * noise[1]})
    return pr.fit(CANCELLING, data, quantities=["x", "z"], region=region, **options)


def test_an_undecided_proof_is_neither_proved_nor_violated():
    assert CANCELLING.bind(PROVED).check(DIAGONAL).proved
    report = CANCELLING.bind(UNDECIDED).check(DIAGONAL, "monotone_prices")
    assert report.regular and not report.proved
    assert report["monotone_prices"].status not in ("proved", "violated")
    assert report["monotone_prices"].n_points == 2  # the line's ends
    assert "undecided: no violation" in str(report) and "proved" not in str(report)


def test_an_undecided_proof_has_the_status_that_the_manual_gives_it():
    assert CANCELLING.bind(UNDECIDED).check(DIAGONAL)["monotone_prices"].status == "undecided"


def test_one_undecided_draw_spoils_the_proof_and_a_violation_outranks_it():
    report = CANCELLING.bind([PROVED] * 4 + [UNDECIDED] * 2).check(DIAGONAL)
    assert not report.proved and "undecided for 2 draws" in str(report)
    # The last draw is undecided in the first demand, and violated in the second.
    betas = [PROVED, UNDECIDED, VIOLATED, [1, -1]]
    verdict = CANCELLING.bind(betas).check(DIAGONAL)["monotone_prices"]
    assert (verdict.status, verdict.share_of_draws, verdict.undecided_draws) == ("violated", 0.5, 1)


def test_the_constraint_leaves_out_what_is_undecided():
    model = fit_cancelling(50, 1, draws=0).model
    logp = model.compile_logp(mode="FAST_COMPILE")
    betas = np.array([PROVED, UNDECIDED, VIOLATED], dtype=float)
    assert [np.isfinite(logp({"beta": each})) for each in betas] == [True, False, False]


def test_a_rejected_point_is_searched_once_and_the_next_one_afresh(monkeypatch):
    regular_set = RegularSet(CANCELLING, DIAGONAL, "monotone_prices")
    searched, search = [], SegmentProver.search

    def counted(prover, beta, slack=0.0):
        searched.append(prover)
        return search(prover, beta, slack)

    monkeypatch.setattr(SegmentProver, "search", counted)
    beta = np.array(UNDECIDED, dtype=float)
    assert not regular_set.contains(beta) and regular_set.cuts(beta) and regular_set.undecided(beta)
    assert len(searched) == len(set(searched)) > 0
    beta[:] = PROVED  # in place, as a sampler moves
    assert regular_set.contains(beta) and not regular_set.cuts(beta)


def test_a_search_among_undecided_proofs_does_not_say_that_nothing_is_regular():
    with pytest.raises(pr.LimitError, match="Some may exist"):
        fit_cancelling(1, 0.05, draws=0)


def test_the_sampler_keeps_no_undecided_draw():
    # The estimate of a is 9.6 with a standard error near 0.5, so the chains often meet the limit.
    free = fit_cancelling(9.6, 3, None, **SHORT | {"draws": 40})
    assert free.posterior.check(DIAGONAL)["monotone_prices"].undecided_draws > 4
    fit = fit_cancelling(9.6, 3, **SHORT)
    assert fit.posterior.check(DIAGONAL).proved and fit.idata["sample_stats"]["irregular"].sum()


@pytest.mark.parametrize(
    ("beta", "in_summary", "warning"),
    [
        (UNDECIDED, "undecided for 20 draws", "neither proved regular on the region nor shown"),
        (VIOLATED, "violated in 100% of draws", "is irregular on the region"),
        ([1, -1], "violated in 100% of draws", "is irregular on the region"),
    ],
)
def test_the_summary_and_the_mean_look_at_the_draws_themselves(beta, in_summary, warning):
    fit = fit_cancelling(50, 1, **SHORT)
    fit.idata["posterior"]["beta"].values[:] = beta + np.random.default_rng(0).normal(
        0, 0.01, (20, 2)
    )
    [line] = [line for line in str(fit.summary()).splitlines() if "monotone_prices" in line]
    assert in_summary in line and "proved" not in line
    with pytest.warns(pr.SamplerWarning, match=warning):
        fit.mean()


# Convergence


def fit_system(**options):
    data = two_inputs(np.random.default_rng(0), cross=0.2)
    form = pr.GeneralizedLeontief(["p1", "p2"])
    return pr.fit(form, data, quantities=["x1", "x2"], region=pr.Points(data), **options)


def fit_equipment(**options):
    formula = "log(value_added) ~ log(capital) + log(labor)"
    return pr.fit_frontier(formula, pr.datasets.load("equipment"), "production", **options)


def convergence(fit):
    return next(line for line in fit.summary().lines if line.startswith("Convergence"))


@pytest.mark.parametrize("fit", [fit_system, fit_equipment])
def test_a_short_run_is_not_converged_and_a_long_one_is(fit):
    assert "NOT CONVERGED" in convergence(fit(**SHORT | {"chains": 2}))
    good = fit(**QUICK | {"chains": 2, "draws": 2000, "tune": 300})
    assert convergence(good) == "Convergence: no sign of trouble"
    assert not re.search("NOT CONVERGED|DOUBTFUL|another peak", str(good.summary()))


def test_one_chain_cannot_show_convergence():
    fit = fit_system(**QUICK | {"chains": 1, "tune": 200})
    assert az.ess(fit.idata)["beta"].min() > 400 and "NOT CONVERGED" in convergence(fit)


@pytest.mark.parametrize("name", ["beta", "gamma"])
@pytest.mark.parametrize(
    ("spread", "memory", "r_hat_passes", "ess_passes"),
    [
        (1.0, 0.0, True, True),
        (1.0, 0.5, True, True),
        (1.6, 0.0, False, True),
        (1.0, 0.75, True, False),
    ],
)
def test_one_bad_parameter_is_enough(name, spread, memory, r_hat_passes, ess_passes):
    """The draws are replaced by independent ones, but for one entry's spread and memory."""
    fit, rng = fit_equipment(**QUICK | {"chains": 2, "tune": 10}), np.random.default_rng(0)
    posterior = fit.idata["posterior"]
    for variable in posterior.data_vars.values():
        variable.values[:] = rng.normal(0.5, 0.01, variable.shape)
    # Each half of each chain has the same values, so that only their spread can raise R-hat.
    half = signal.lfilter([1], [1, -memory], rng.normal(size=500))
    entry = 0.5 + 0.01 * np.outer([1, spread], np.tile(half - half.mean(), 2))
    posterior[name].values.reshape(2, 1000, -1)[..., -1] = entry
    r_hat, ess = (float(np.squeeze(measure(entry))) for measure in (az.rhat, az.ess))
    assert (r_hat < 1.01, ess > 400) == (r_hat_passes, ess_passes)
    assert ("NOT CONVERGED" in convergence(fit)) != (r_hat_passes and ess_passes)
    assert r_hat_passes or f"largest R-hat {r_hat:.3f}" in str(fit.summary())
    assert ess_passes or f"smallest bulk ESS {ess:,.0f}" in str(fit.summary())


def test_divergences_make_a_converged_run_doubtful():
    fit = fit_system(**QUICK | {"chains": 2, "tune": 200})
    fit.idata["sample_stats"]["diverging"].values[0, :3] = True
    assert "DOUBTFUL: 3 draws diverged" in convergence(fit)
    acceptance = float(fit.idata["sample_stats"]["acceptance"].mean())
    assert f"acceptance {acceptance:.3g}" in str(fit.summary())


def test_a_search_for_the_mode_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(likelihoods, "MAX_ITERATIONS", 1)
    with pytest.warns(pr.SamplerWarning, match="search for the mode did not converge"):
        fit_system(draws=0)


def test_a_search_for_a_frontier_that_is_cut_short_warns_and_is_marked(monkeypatch):
    whole = fit_equipment(errors="half-normal", draws=0)
    assert whole.maximum_likelihood().converged and "NOT CONVERGED" not in str(whole.summary())
    monkeypatch.setattr(densities, "MAX_NEWTON_STEPS", 1)
    with pytest.warns(pr.SamplerWarning, match="search for the mode did not converge"):
        fit = fit_equipment(errors="half-normal", draws=0)
    assert not fit.maximum_likelihood().converged and "NOT CONVERGED" in str(fit.summary())


# Second peaks


def fit_mirrored(complements, **options):
    """Leontief data with two pairs of complements, which ``Everywhere`` forbids.

    Each row comes again with the first and third inputs exchanged. So a peak that is not symmetric
    in those two has a twin with the same mass.
    """
    rng, swap = np.random.default_rng(0), [2, 1, 0, 3]
    prices = np.exp(0.3 * rng.standard_normal((40, 4)))
    demands = leontief_design(prices) @ [2, 0.1, -complements, 0.1, 2, 0.1, -complements, 2, 0.1, 2]
    demands += 0.02 * rng.standard_normal((40, 4))
    rows = np.r_[np.c_[prices, demands], np.c_[prices[:, swap], demands[:, swap]]]
    data, form = pd.DataFrame(rows, columns=PRICES + QUANTITIES), pr.GeneralizedLeontief(PRICES)
    return pr.fit(form, data, quantities=QUANTITIES, region=pr.Everywhere(), **options)


@pytest.mark.parametrize(
    "options", [{"draws": 0}, {"chains": 2, "tune": 50}], ids=["mode", "draws"]
)
@pytest.mark.filterwarnings("ignore:The conditions moved")
def test_a_system_with_twin_peaks_says_that_half_the_mass_is_elsewhere(options):
    half = "another peak, with roughly 50% of its mass"
    with pytest.warns(pr.SamplerWarning, match=half):
        fit = fit_mirrored(0.25, **QUICK | options)
    mode = fit.mode().coefficients
    assert abs(mode.sel(coefficient="pK:pL") - mode.sel(coefficient="pL:pE")) > 0.1
    assert half in str(fit.summary())
    if "chains" in options:  # shuffled draws agree, whatever the sampler made of the peaks
        draws = fit.idata["posterior"]["beta"].values
        draws[:] = np.random.default_rng(0).permutation(draws.reshape(-1, 10)).reshape(draws.shape)
        assert "each jumped between the peaks" in convergence(fit)
        fit.idata["sample_stats"]["jumps"].values[0, 9:] = 0
        assert "DOUBTFUL: the chains agree, but on one peak of several" in convergence(fit)


def test_a_system_with_one_peak_says_nothing_of_another():
    assert "peak" not in str(fit_mirrored(0.01, draws=0).summary())


def farms_whose_size_does_not_pay(within):
    """Within a farm, output follows the input. Between farms it does not.

    So either the slope is near 1 and large farms are inefficient, or it is near 0 and all is noise.
    """
    rng, farm = np.random.default_rng(2), np.repeat(np.arange(40), 4)
    size, change = np.abs(rng.normal(size=40))[farm], rng.normal(0, within, 160)
    return pd.DataFrame({"farm": farm, "x": size + change, "y": change - rng.normal(0, 0.1, 160)})


def pitt_lee_peak(data, slope, sigma_u):
    """The slope and height of the likelihood's peak nearest a start (Pitt and Lee 1981)."""
    x, y = (data[name].to_numpy().reshape(40, 4) for name in "xy")

    def height(point):
        errors, (u, v) = y - point[0] - point[1] * x, np.exp(2 * point[2:])
        normal = stats.multivariate_normal(cov=v * np.eye(4) + u).logpdf(errors)
        tilt = stats.norm.logcdf(-errors.sum(axis=1) * np.sqrt(u / v / (v + 4 * u)))
        return np.sum(np.log(2) + normal + tilt)

    found = optimize.minimize(lambda point: -height(point), [0, slope, np.log(sigma_u), -2])
    return found.x[1], -found.fun


@pytest.mark.filterwarnings("ignore:.*wrong skew")
def test_a_frontier_with_two_peaks_says_so_and_remembers_it(tmp_path):
    options = {"errors": "half-normal", "entity": "farm", "inefficiency": "constant", **SHORT}
    data = farms_whose_size_does_not_pay(0.16)
    low, high = pitt_lee_peak(data, 0, 0.05), pitt_lee_peak(data, 1, 1)
    assert high[0] - low[0] > 0.4 and abs(high[1] - low[1]) < 3
    with pytest.warns(pr.SamplerWarning, match="another peak"):
        fit = pr.fit_frontier("y ~ x", data, "production", **options)
    assert fit.maximum_likelihood().log_likelihood == pytest.approx(max(low[1], high[1]), abs=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert all(
        "another peak" in str(each.summary()) for each in (fit, pr.load(tmp_path / "fit.nc"))
    )
    settled = pr.fit_frontier("y ~ x", farms_whose_size_does_not_pay(0.5), "production", **options)
    assert "peak" not in str(settled.summary())


# Models that are not what a step takes them for

TWO = pr.CobbDouglas(["a", "b"])
LOST = pytest.mark.filterwarnings("ignore:.*another peak:pymc_regularity.SamplerWarning")


@LOST
@pytest.mark.parametrize("step", [pr.MHARA, pytest.param(pr.Reflect, marks=pytest.mark.slow)])
def test_a_step_refuses_a_density_that_is_random(step):
    batch = pm.Minibatch(np.random.default_rng(0).normal(size=100), batch_size=10)
    for variable in ancestors([batch]):  # PyMC gives a minibatch no seed
        if hasattr(variable, "set_value"):
            variable.set_value(np.random.default_rng(0))
    with pm.Model():
        beta = pr.Coefficients("beta", TWO, sigma=1)
        pr.RegularityConstraint("regular", TWO, beta, pr.Everywhere())
        pm.Normal("y", beta[0], observed=batch, total_size=100)
        with pytest.raises(ValueError, match="disagree on the log density"):
            step()


@LOST
def test_a_step_refuses_a_condition_that_changes_between_calls():
    rng = np.random.default_rng(0)

    def fickle(local):
        return np.full(local.shape, rng.normal(0.5))

    with pm.Model():
        beta = pr.Coefficients("beta", TWO, sigma=1)
        pr.RegularityConstraint("regular", TWO, beta, pr.Points({"a": 1, "b": 1}), fickle)
        with pytest.raises(ValueError, match="disagree on the set of regular coefficients"):
            pr.MHARA()


@pytest.mark.parametrize(
    ("tilt", "widened", "refused"),
    [
        (0.0, 1, False),
        (0.1, 1, True),
        (0.1, 3, True),
        (0.1, 100, True),  # all but the start are irregular
    ],
)
def test_a_step_refuses_a_density_that_it_has_misread(tilt, widened, refused):
    class Misreading(pr.MHARA):
        def _prepare(self, point):
            super()._prepare(point)
            density, start = self.problem.density, self.problem.start
            self.problem = self.problem._replace(
                density=lambda x: (density(x)[0] + 5 + tilt * x.sum(), None),
                start=start._replace(scale=widened * start.scale),
            )

    with pm.Model():
        beta = pr.Coefficients("beta", TWO, mu=[0, 0.5], sigma=1)
        pr.RegularityConstraint("regular", TWO, beta, pr.Everywhere())
        if refused:
            with pytest.raises(ValueError, match="disagree on the log density"):
                Misreading()
        else:  # a constant does not matter
            assert Misreading().vars[0].name == "beta"
