"""The bordered test proves nothing where the gradient may vanish."""

import numpy as np
import pytest

import pymc_regularity as pr

pytestmark = pytest.mark.no_model
QUASI = "quasiconcave_inputs"
ONE, TWO = pr.TranslogProduction(["x"], "y"), pr.TranslogProduction(["x", "z"], "y")
ENDS = {"x": [0.2, 5], "z": [1, 2]}
REGIONS = [pr.Box.around(ENDS), pr.Hull({"x": [0.2, 5] * 2, "z": [1, 1, 2, 2]}), pr.Everywhere()]


@pytest.mark.parametrize("region", [*REGIONS, pr.String(ENDS | {"z": 1})], ids=repr)
@pytest.mark.parametrize("technology", [ONE.bind([0, 0, 1]), TWO.bind([0, 0, 0, 1, 0, 0])])
def test_a_u_shape_is_violated_at_a_point_under_both_its_neighbours(technology, region):
    verdict = technology.check(region, QUASI)[QUASI]
    assert verdict.status == "violated" and verdict.share_of_region > 0.005
    if isinstance(region, pr.Box):
        assert abs(np.log(verdict.witness["x"].item())) < np.log(5)


def test_a_hump_in_a_distance_function_is_not_quasi_convex():
    technology = pr.TranslogOutputDistance(["x"], ["y"]).bind([0, 0, -1])
    report = technology.check(pr.Box({"x": (0.2, 5), "y": 1}), "quasiconvex_inputs")
    assert report["quasiconvex_inputs"].status == "violated"


def test_a_hump_is_quasi_concave_but_the_bordered_test_cannot_say_so():
    report = ONE.bind([[0, 0, -1], [0, 1, 0]]).check(pr.Box.around(ENDS), QUASI)
    assert (report[QUASI].status, report[QUASI].undecided_draws) == ("undecided", 1)
    assert report.regular and not report.proved and "gradient may vanish" in str(report)


@pytest.mark.parametrize(
    "technology",
    [
        ONE.bind([[0, 2, 1], [0, -2, 1], [0, 0, 0]]),  # rising, falling and constant
        TWO.bind([0, 0.5, 0, 0, 0, 0]),
        TWO.bind([0, 0.5, 0.1, -0.1, 0, -0.4]),  # the slope in z changes sign, but not that in x
    ],
)
def test_monotonicity_or_one_strict_slope_completes_the_proof(technology):
    assert technology.check(pr.Box.around(ENDS), QUASI).proved


def test_at_points_it_needs_a_gradient_at_each():
    def status(*x):
        return ONE.bind([0, 0, 1]).check(pr.Points({"x": x}), QUASI)[QUASI].status

    assert (status(0.2, 5), status(0.2, 1)) == ("proved", "undecided")
