"""Homogeneity and symmetry on simulated shares, against maximisations in NumPy and SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.optimize import least_squares, minimize_scalar
from scipy.stats import chi2, f

import pymc_regularity as pr
from pymc_regularity.estimation.systems.free_prices import with_free_prices
from pymc_regularity.estimation.systems.nested_tests import added_regressors_statistic, refitted
from pymc_regularity.estimation.systems.rows import tangent_rows
from pymc_regularity.results.restriction_tests import restrictions_table

pytestmark = pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
no_model = pytest.mark.no_model

PRICES, SHARES = ["pa", "pb", "pc"], ["sa", "sb", "sc"]
AIDS = pr.AlmostIdeal(PRICES, "x")
QUAIDS = pr.AlmostIdeal(PRICES, "x", quadratic=True)
TRANSLOG = pr.Translog(PRICES)
BROKEN = np.array([[0.06, -0.01, -0.04], [-0.03, 0.05, -0.03]])  # neither restriction holds
SOUND = np.array([[0.06, -0.02, -0.04], [-0.02, 0.05, -0.03]])


def simulated(rows=60, seed=0, gamma=BROKEN, engel=1.0, groups=12, shock=0.0):
    rng = np.random.default_rng(seed)
    group = np.arange(rows) % groups
    logs = (
        rng.normal([0.3, 0.1, 0.5], 0.25, (rows, 3)) + shock * rng.normal(size=(groups, 3))[group]
    )
    x = rng.normal(1, 0.5, rows)
    noise = rng.normal(size=(rows, 3)) + 5 * shock * rng.normal(size=(groups, 3))[group]
    real = x - logs.mean(axis=1)
    w = 0.33 + logs @ gamma.T + engel * np.outer(real, [-0.08, 0.05]) + 0.01 * noise[:, :2]
    data = pd.DataFrame(np.c_[np.exp(logs), w, 1 - w.sum(axis=1)], columns=PRICES + SHARES)
    cost = np.exp(logs.mean(axis=1) + 0.05 * noise[:, 2])
    weight = rng.uniform(0.5, 2, rows)
    return data.assign(x=np.exp(x), cost=cost, group=group, t=np.arange(rows), weight=weight)


DATA = simulated()


def fitted(form, data=DATA, **options):
    options = options if "quantities" in options else {"shares": SHARES} | options
    return pr.fit(form, data, **({"region": None, "draws": 0} | options))._fitted


def table_of(form, data=DATA, **options):
    return restrictions_table(fitted(form, data, **options))


def gamma_of(values):
    """Three entries are symmetric, four homogeneous, and six free. The last row adds up."""
    if len(values) == 6:
        top = np.reshape(values, (2, 3))
    else:
        square = np.reshape(values[[0, 1, 1, 2]] if len(values) == 3 else values, (2, 2))
        top = np.c_[square, -square.sum(axis=1)]
    return np.vstack([top, -top.sum(axis=0)])


def errors_of(kind, data, theta):
    """``theta`` is two each of alpha, beta and lambda, an intercept, and then Gamma."""
    prices, observed, x, cost, _ = np.hsplit(data.to_numpy(), [3, 6, 7, 8])
    logs = np.log(prices)
    alpha, beta, lambdas = (np.append(pair, -pair.sum()) for pair in theta[:6].reshape(3, 2))
    alpha[2] += 1
    slopes = logs @ gamma_of(theta[7:]).T
    index = logs @ alpha + (logs * slopes).sum(axis=1) / 2
    real = np.log(x[:, 0]) - index
    shares = alpha + slopes
    if kind in ("linear", "quadratic"):
        shares += np.outer(real, beta)
    if kind == "quadratic":
        shares += np.outer(real**2 / np.exp(logs @ beta), lambdas)
    errors = (observed - shares)[:, :2]
    if kind == "total":
        return np.c_[errors, np.log(cost[:, 0]) - theta[6] - index]
    return errors


def least_log_determinant(errors_at, count):
    """By iterated generalized least squares, over the entries that the errors depend on."""
    base = np.full(count, 0.01)
    used = np.array(
        [step for step in np.eye(count) if (errors_at(base + step) != errors_at(base)).any()]
    )
    free, whiten, last = np.zeros(len(used)), np.eye(errors_at(base).shape[1]), np.inf
    for _ in range(200):
        free = least_squares(
            lambda t, w=whiten: (errors_at(t @ used) @ w.T).ravel(), free, method="lm"
        ).x
        scatter = errors_at(free @ used).T @ errors_at(free @ used)
        whiten = np.linalg.inv(np.linalg.cholesky(scatter))
        if last - (value := np.linalg.slogdet(scatter)[1]) < 1e-9:
            return value
        last = value
    pytest.fail("The reference did not converge.")


def ratios(kind, data=DATA, transform=lambda errors: errors, rows=None):
    values = [
        least_log_determinant(lambda theta: transform(errors_of(kind, data, theta)), 7 + count)
        for count in (6, 4, 3)
    ]
    return (rows or len(data)) * np.diff(values)


@no_model
@pytest.mark.parametrize(
    ("kind", "form", "options"),
    [
        ("linear", AIDS, {}),
        ("quadratic", QUAIDS, {}),
        ("shares", TRANSLOG, {}),
        ("total", TRANSLOG, {"cost": "cost"}),
    ],
)
def test_ratios_agree_with_scipy(kind, form, options):
    table, expected = table_of(form, **options), ratios(kind)
    assert list(table.index) == ["homogeneity", "symmetry"]
    assert list(table.columns) == ["statistic", "df", "p_value"]
    assert table["df"].tolist() == [2, 1]
    np.testing.assert_allclose(table["statistic"], expected, atol=1e-4)
    np.testing.assert_allclose(table["p_value"], chi2.sf(expected, [2, 1]), rtol=1e-3)
    assert table.attrs["method"] == "likelihood ratio"
    assert ("prices' units" in repr(table)) == (kind != "shares")


@no_model
def test_a_profit_function_agrees_with_scipy():
    data = simulated(engel=0)
    data[SHARES] += [1.5, -0.75, -0.75]
    data["cost"] *= (data[PRICES] ** [1.5, -0.75, -0.75]).prod(axis=1)
    quantities = (
        data[SHARES].abs() * data[["cost"]].to_numpy() / data[PRICES].to_numpy()
    ).set_axis(["qa", "qb", "qc"], axis=1)
    form = pr.TranslogProfit(PRICES[:1], PRICES[1:])
    table = table_of(form, data.join(quantities), quantities=list(quantities))
    np.testing.assert_allclose(table["statistic"], ratios("total", data), atol=1e-4)


@no_model
def test_weights_and_fixed_effects_count_the_rows_that_are_left():
    weights, groups = DATA[["weight"]].to_numpy(), np.eye(12)[DATA["group"]]

    def within(errors):
        means = groups.T @ (weights * errors) / (groups.T @ weights)
        grand = (weights * errors).sum(axis=0) / weights.sum()
        return np.sqrt(weights) * (errors - groups @ means + grand)

    table = table_of(AIDS, entity="group", effects="fixed", weights="weight")
    expected = ratios("linear", transform=within, rows=60 - 11)
    np.testing.assert_allclose(table["statistic"], expected, atol=1e-4)
    assert "fixed effects" in table.attrs["method"]


@no_model
@pytest.mark.slow
def test_serial_errors_get_a_rho_for_each_model():
    def deviance(rho, count):
        def innovations(theta):
            errors = errors_of("linear", DATA, theta)
            return np.vstack([np.sqrt(1 - rho**2) * errors[:1], errors[1:] - rho * errors[:-1]])

        return 60 * least_log_determinant(innovations, 7 + count) - 2 * np.log(1 - rho**2)

    least = [minimize_scalar(deviance, bounds=(-0.9, 0.9), args=(k,)).fun for k in (6, 4, 3)]
    table = table_of(AIDS, errors="ar1", time="t")
    np.testing.assert_allclose(table["statistic"], np.diff(least), atol=1e-3)


def clustered_wald(regressors, shares, groups, contrasts):
    """Least squares with the jackknife's covariance. ``contrasts`` act on regressor, equation."""
    estimate = np.linalg.lstsq(regressors, shares)[0].ravel()
    moves = [
        np.linalg.lstsq(regressors[groups != g], shares[groups != g])[0].ravel() - estimate
        for g in np.unique(groups)
    ]
    values, spread = contrasts @ estimate, contrasts @ np.transpose(moves)
    return values @ np.linalg.solve(spread @ spread.T, values)


@no_model
def test_clustered_errors_get_walds_test():
    data = simulated(1500, engel=0, groups=300, shock=0.2)
    logs, shares = np.log(data[PRICES].to_numpy()), data[SHARES[:2]].to_numpy()
    groups, one = data["group"].to_numpy(), np.ones(len(data))
    sums = np.kron([0, 1, 1, 1], np.eye(2))
    difference = np.array([[0, 0, 0, 1, -1, 0]])
    expected = [
        clustered_wald(np.c_[one, logs], shares, groups, sums),
        clustered_wald(np.c_[one, logs[:, :2] - logs[:, 2:]], shares, groups, difference),
    ]
    table = table_of(TRANSLOG, data, cluster="group")
    # The package's sandwich differs from the plain jackknife by terms in 1 / clusters.
    np.testing.assert_allclose(table["statistic"], expected, rtol=0.02)
    assert table.attrs["method"].startswith("Wald")
    assert "Bartlett" not in repr(table)
    assert (table_of(TRANSLOG, data)["statistic"] > 1.5 * table["statistic"]).all()


@no_model
@pytest.mark.parametrize("options", [{"errors": "robust"}, {"sampling_weights": "weight"}])
def test_errors_with_no_law_get_no_ratio(options):
    assert table_of(TRANSLOG, **options).attrs["method"].startswith("Wald")


@no_model
@pytest.mark.parametrize("options", [{}, {"cluster": "group"}, {"errors": "ar1", "time": "t"}])
def test_the_order_of_goods_and_rows_changes_nothing(options):
    form = pr.AlmostIdeal(PRICES[::-1], "x")
    other = table_of(form, DATA.sample(frac=1, random_state=0), shares=SHARES[::-1], **options)
    np.testing.assert_allclose(other, table_of(AIDS, **options), rtol=1e-4)


@no_model
def test_the_region_changes_nothing():
    data = simulated(gamma=6 * SOUND * [[1], [0.2]], engel=0.2)
    regular = fitted(TRANSLOG, data, region=pr.Points(data))
    pd.testing.assert_frame_equal(restrictions_table(regular), table_of(TRANSLOG, data))


@no_model
def test_few_rows_get_bartletts_p_values():
    """Anderson's factor for one regressor among four, in two equations."""
    table = table_of(TRANSLOG, DATA[:20])
    corrected = table.loc["homogeneity", "statistic"] * (20 - 4 - (2 - 1 + 1) / 2) / 20
    assert f"{chi2.sf(corrected, 2):.3g} for homogeneity" in repr(table)
    assert "Bartlett" not in repr(table_of(TRANSLOG, simulated(300)))


@no_model
def test_few_clusters_get_hotellings_p_values():
    table = table_of(TRANSLOG, cluster="group")
    t_square = table.loc["homogeneity", "statistic"] * 11 / 9  # without a t's variance
    assert table.loc["homogeneity", "p_value"] == pytest.approx(f.sf(t_square * 10 / 22, 2, 10))


@no_model
def test_the_method_of_a_fit_serves_censored_shares_whose_search_starts_far_off():
    data = simulated(300)
    bought = np.maximum(data[SHARES].to_numpy() + np.array([-0.27, 0.13, 0.14]), 0)
    data[SHARES] = bought / bought.sum(axis=1, keepdims=True)
    form = pr.AlmostIdeal(PRICES, "x")
    fit = pr.fit(form, data, shares=SHARES, zeros="censored", region=None, draws=0)
    assert fit.test_restrictions().loc["symmetry", "p_value"] < 0.001  # the truth has none


@no_model
@pytest.mark.parametrize(
    ("kind", "form"), [("linear", AIDS), pytest.param("quadratic", QUAIDS, marks=pytest.mark.slow)]
)
def test_instruments_bring_their_first_stage(kind, form):
    data = DATA.assign(income=np.log(DATA["x"]) + np.random.default_rng(1).normal(0, 0.3, 60))
    first = np.c_[np.ones(60), np.log(data[PRICES]), data["income"]]
    logs = np.log(data["x"].to_numpy())

    def errors_at(theta):
        return np.c_[errors_of(kind, data, theta[5:]), logs - first @ theta[:5]]

    expected = 60 * np.diff([least_log_determinant(errors_at, 12 + k) for k in (6, 4, 3)])
    options = {"endogenous": ["x"], "instruments": "income"}
    np.testing.assert_allclose(table_of(form, data, **options)["statistic"], expected, atol=1e-4)
    assert table_of(form, data, cluster="group", **options).attrs["method"].startswith("Wald")


@no_model
def test_two_goods_have_no_symmetry_to_test():
    data = DATA.assign(rest=1 - DATA["sa"])
    table = table_of(pr.Translog(PRICES[:2]), data, shares=["sa", "rest"])
    logs, one = np.log(data[PRICES[:2]].to_numpy()), np.ones(60)
    free, tied = (
        np.linalg.lstsq(np.c_[one, columns], data["sa"])[1].item()
        for columns in (logs, logs @ [1, -1])
    )
    assert table.loc["homogeneity", "statistic"] == pytest.approx(60 * np.log(tied / free))
    assert table.loc["symmetry"].tolist() == [0, 0, 1]
    assert "two goods" in repr(table)


@no_model
def test_equalities_outside_gamma_are_kept():
    table = table_of(AIDS.restrict("beta:pa = 0", "beta:pb = 0"))
    np.testing.assert_allclose(table["statistic"], ratios("shares"), atol=1e-4)


@no_model
@pytest.mark.parametrize(
    ("form", "options", "cause"),
    [
        (pr.GeneralizedLeontief(PRICES), {"cost": "cost"}, "form in levels"),
        (TRANSLOG, {"cost": "cost", "equations": "cost"}, "cost alone"),
        (pr.CobbDouglas(PRICES), {}, "restricts them further"),
        (TRANSLOG.restrict("pa:pc = 0"), {}, "restricts them further"),
        (pr.Translog(PRICES, "x").restrict("pa:pb = pa:x"), {}, "restricts them further"),
        (AIDS.restrict("gamma:pa:pb = 0.01"), {}, "restricts them further"),
        pytest.param(pr.CES(PRICES), {}, "restricts them further", marks=pytest.mark.slow),
    ],
)
def test_forms_with_nothing_to_free_are_refused(form, options, cause):
    system = fitted(form, **options)
    with pytest.raises(ValueError, match=cause):
        restrictions_table(system)


@no_model
def test_a_frontier_is_refused():
    fit = pr.fit_frontier(TRANSLOG, DATA, cost="cost", errors="half-normal", region=None, draws=0)
    with pytest.raises(ValueError, match="a frontier has none"):
        restrictions_table(fit._fitted)


@pytest.mark.slow
def test_an_own_model_needs_a_built_in_likelihood():
    form = TRANSLOG.for_shares()
    with pm.Model() as model:
        beta = pr.Coefficients("beta", form)
        pm.Normal("seen", beta, 1, observed=np.zeros(form.n_coefficients))
        idata = pm.sample(20, tune=20, chains=1, step=pm.Metropolis(), progressbar=False)
    with pytest.raises(ValueError, match="needs a built-in likelihood"):
        restrictions_table(pr.as_fit(idata, model)._fitted)


@no_model
@pytest.mark.parametrize(
    ("form", "options", "divisor"),
    [
        (TRANSLOG, {}, DATA["pc"]),
        (TRANSLOG, {"cost": "cost"}, DATA["pa"] / 100),
        (AIDS, {}, DATA["pb"] / 100),
        (AIDS, {}, DATA["x"]),
        (AIDS, {"entity": "group", "effects": "fixed"}, DATA["pa"] / (1 + DATA["group"])),
    ],
)
def test_normalised_prices_are_refused(form, options, divisor):
    data = DATA.assign(**DATA[[*PRICES, "x", "cost"]].div(divisor, axis=0).round(6))
    system = fitted(form, data, **options)
    with pytest.raises(pr.DataError, match="cannot test homogeneity"):
        restrictions_table(system)


@no_model
def test_too_few_rows_or_clusters_are_refused():
    system = fitted(TRANSLOG, DATA[:5])
    with pytest.raises(pr.DataError, match=r"without homogeneity and symmetry\. Too few rows"):
        restrictions_table(system)
    system = fitted(TRANSLOG, simulated(groups=6), cluster="group")
    with pytest.raises(pr.DataError, match="6 cannot test 6"):
        added_regressors_statistic(system, np.random.default_rng(1).normal(size=(60, 3)))


@no_model
@pytest.mark.parametrize(("kind", "form"), [("shares", TRANSLOG), ("quadratic", QUAIDS)])
def test_added_regressors_stay_out_of_the_index(kind, form):
    columns = np.c_[DATA["weight"], np.log(DATA["cost"])]

    def errors_at(theta):
        return errors_of(kind, DATA, theta[4:]) - columns @ theta[:4].reshape(2, 2)

    nested = least_log_determinant(lambda theta: errors_of(kind, DATA, theta), 10)
    statistic, df = added_regressors_statistic(fitted(form), columns)
    assert statistic == pytest.approx(
        60 * (nested - least_log_determinant(errors_at, 14)), abs=1e-4
    )
    assert df == 4


@no_model
def test_an_added_regressor_may_not_repeat_one():
    with pytest.raises(pr.DataError, match="collinear"):
        added_regressors_statistic(
            fitted(TRANSLOG), np.log(DATA[["pa"]].values / DATA[["pc"]].values)
        )


@no_model
@pytest.mark.parametrize(
    ("form", "options"), [(AIDS, {}), (QUAIDS, {}), (TRANSLOG, {"cost": "cost"})]
)
def test_the_freed_equations_slopes_agree_with_differences(form, options):
    system = fitted(form, **options)
    equations = refitted(system, with_free_prices(system, system.estimate, False)).equations
    rng = np.random.default_rng(0)
    x = equations.first_guess() + rng.normal(0, 0.05, len(equations.first_guess()))
    steps, weights = 1e-6 * np.eye(len(x)), rng.normal(size=equations.observed.shape)
    slopes = (
        np.moveaxis(equations.residuals(x - steps) - equations.residuals(x + steps), 0, 2) / 2e-6
    )
    rows, residuals = tangent_rows(equations, x), equations.residuals(x[None])[0]
    close = {"atol": 1e-6}
    np.testing.assert_allclose(equations.jacobian(x, equations.z), slopes, **close)
    np.testing.assert_allclose(
        np.tensordot(rows.features, rows.weights[..., 1:], 1), slopes, **close
    )
    np.testing.assert_allclose(rows.residuals(x), residuals, **close)
    gradient = equations.pull_back(x, weights, equations.z)
    np.testing.assert_allclose(gradient, np.tensordot(weights, slopes, 2), **close)
    graph = equations.symbolic_residuals(pt.constant(x), equations.observed)
    np.testing.assert_allclose(graph.eval(mode="FAST_COMPILE"), residuals, **close)


@no_model
@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"entity": "group", "effects": "fixed"}, {"cluster": "group"}], ids=str
)
def test_true_restrictions_are_rejected_as_often_as_is_said(options):
    """Ignoring the groups' shocks, or the rows that their effects use up, rejects far more."""
    samples = (simulated(150, seed, SOUND, engel=0, groups=50, shock=0.2) for seed in range(200))
    p_values = np.array([table_of(TRANSLOG, data, **options)["p_value"] for data in samples])
    assert np.mean(p_values < 0.2) == pytest.approx(0.2, abs=3 * np.sqrt(0.2 * 0.8 / 400))
