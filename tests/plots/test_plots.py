import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import GL, KLEM

import pymc_regularity as pr


@pytest.fixture(autouse=True)
def render_and_close():
    yield
    plt.gcf().canvas.draw()
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_densities_integrate_to_one(string_fit, free_fit):
    fits = {"regular": string_fit, "free": free_fit, "mode": string_fit.mode()}
    ax = pr.plots.elasticity_densities(fits, KLEM.head(1), "pM", "pM")
    assert legend(ax) == list(fits)
    x, y = ax.lines[0].get_data()
    assert x.max() < 0 and np.trapezoid(y, x) == pytest.approx(1, abs=0.01)


def test_irregular_map(free_fit):
    ranges = {"pK": (0.5, 3), "pE": (0.5, 3)}
    assert "concave_prices fails (100%)" in legend(
        pr.plots.irregular_map(free_fit.mode(), KLEM.head(1), ranges)
    )
    shades = (
        pr.plots.irregular_map(free_fit.posterior, KLEM.head(1), ranges).collections[0].get_array()
    )
    assert 0.5 < shades.min() < shades.max() <= 1


def test_region_marks_rows_outside():
    region = (
        pr.String(KLEM[:10])
        | pr.Box.around(KLEM[10:15])
        | pr.Hull(KLEM[15:20])
        | pr.Points(KLEM[20:23])
    )
    ax = pr.plots.region(region, GL, KLEM, "pK", "pL")
    assert len(ax.collections[-1].get_offsets()) == 2 and "data outside it" in legend(ax)


def test_simplex_and_cone():
    form = pr.Translog(["L", "K", "E"])
    technology = form.calibrate([0.5, 0.25, 0.25], 0.5)
    shades = pr.plots.simplex(technology).collections[0].get_array()
    assert shades.mean() == pytest.approx(technology.domains()["outer"].item(), abs=0.01)
    assert len(pr.plots.cone(form, [1 / 3] * 3, "inner").collections) > 40
