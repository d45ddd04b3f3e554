"""The plot of productivity growth shows the numbers of its table."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KLEM, PRICES, fit_klem

import pymc_regularity as pr

pytestmark = pytest.mark.no_model


@pytest.fixture(scope="module")
def fit():
    form = pr.Translog(PRICES, "y", "t")
    yield fit_klem(None, form, KLEM, time="year", draws=0)
    plt.close("all")


def test_the_parts_are_stacked_from_zero_under_the_total(fit):
    means = 100 * fit.productivity("time")["mean"].unstack()
    ax = pr.plots.productivity(fit)
    bars = {each.get_label(): each for each in ax.containers}
    assert list(bars) == ["technical", "scale", "price", "noise"]  # efficiency change is zero
    for name, each in bars.items():
        assert_allclose([bar.get_height() for bar in each], means[name], atol=1e-12)
    ends = np.array([[bar.get_y() + bar.get_height() for bar in each] for each in bars.values()])
    gains = means[list(bars)].clip(lower=0).sum(axis=1)
    assert_allclose(ends.max(axis=0).clip(min=0), gains, atol=1e-12)
    assert_allclose(ends.min(axis=0).clip(max=0), means["total"] - gains, atol=1e-10)
    assert_allclose(ax.lines[-1].get_ydata(), means["total"])
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, range(1948, 1972)))
    assert ax.get_xlabel() == "year"


def test_a_table_brings_its_own_interval(fit):
    table = fit.productivity("all")
    table.loc["total", ["lower", "upper"]] = [-0.01, 0.02]
    _, given = plt.subplots()
    assert pr.plots.productivity(table, ax=given) is given
    assert_allclose(given.collections[0].get_segments()[0][:, 1], [-1, 2])


def test_what_holds_no_means_is_refused(fit):
    with pytest.raises(pr.DataError, match="This plot is of means"):
        pr.plots.productivity(fit.productivity())
    with pytest.raises(TypeError, match="not a Technology"):
        pr.plots.productivity(fit.mode())
