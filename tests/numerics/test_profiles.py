"""A profile's best state, against one that has a closed form."""

import numpy as np
from numpy.testing import assert_allclose

from pymc_regularity.numerics.optimisation.profiles import Profiled

SAMPLE = np.random.default_rng(0).normal(1.0, 2.0, 50)


def normal_sample(state):
    """Of the mean and the log standard deviation."""
    errors = (SAMPLE - state[0]) * np.exp(-state[1])
    height = -len(SAMPLE) * state[1] - errors @ errors / 2
    return height, np.array([errors.sum() * np.exp(-state[1]), errors @ errors - len(SAMPLE)])


def rough_scale(state):
    return 0.9 * np.diag([np.exp(state[1]), np.sqrt(0.5)]) / np.sqrt(len(SAMPLE))


def test_the_polished_state_does_not_depend_on_the_searches_before():
    mean = np.array([0.7])
    for before in (-1.0, 0.71, 3.0):
        profile = Profiled(normal_sample, rough_scale, np.zeros(2), 1)
        profile.best(np.array([before]))
        log_spread = np.log(np.mean((SAMPLE - mean) ** 2)) / 2
        assert_allclose(profile.polished_state(mean), [0.7, log_spread], rtol=0, atol=1e-10)
