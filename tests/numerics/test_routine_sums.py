"""A sum of routines, in Python and by address."""

import numpy as np
import pytest

from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.linear.routine_sums import RoutineSum

pytestmark = pytest.mark.no_model


def test_the_compiled_sum_is_the_sum_of_its_parts():
    rng = np.random.default_rng(0)
    shapes = [(6, 2, 9.0), (4, 3, -5.0)]
    parts = [
        Regression(rng.normal(size=(r, m, 3)), rng.normal(size=(r, m)), n) for r, m, n in shapes
    ]
    whole = RoutineSum.of([part.as_routine(np.eye(4)[1:]) for part in parts])

    def expected(x):
        return sum(-p.rows / 2 * np.linalg.slogdet(p.scatter(x))[1] for p in parts)

    x, gradient, call = rng.normal(size=3), np.empty(3), whole.as_call()
    slopes = [(expected(x + step) - expected(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    for height, found in (whole(x), (whole.function(*call[1:], x, gradient), gradient)):
        assert height == pytest.approx(expected(x))
        assert found == pytest.approx(slopes, rel=1e-6)
