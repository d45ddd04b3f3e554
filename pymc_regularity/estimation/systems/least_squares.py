"""Where the search for a system's maximum begins: least squares, equation by equation."""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.profile import Profile
from pymc_regularity.estimation.systems.rows import residuals_of
from pymc_regularity.estimation.systems.validation import spreads_of
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.optimisation.peaks import HALVINGS

GAUSS_NEWTON_STEPS = 50
WORTH_ANOTHER_STEP = 0.999  # of the sum of squares before the last


def least_squares(equations: Equations, whitening: Whitening, independent: Profile) -> Array:
    """With equal relative weights on the equations; by Gauss-Newton if they are not linear.

    ``independent`` is the equations' profile under ``whitening``.
    """
    in_logs = equations.function.in_logs
    spreads = np.ones(len(equations.names)) if in_logs else spreads_of(equations)
    covariance = np.diag(spreads**2)
    x = equations.first_guess()
    if equations.is_implicit:  # it knows where its Jacobian is positive, and squares do not
        return x
    if equations.terms is not None:
        return independent.linearize(x).least_squares(covariance)[0]

    def squares(point: Array) -> float:
        return float(np.sum((whitening(residuals_of(equations, point)) / spreads) ** 2))

    for _ in range(GAUSS_NEWTON_STEPS):
        step = independent.linearize(x).least_squares(covariance)[0] - x
        before = squares(x)
        trials = (x + fraction * step for fraction in 0.5 ** np.arange(HALVINGS))
        x = next((trial for trial in trials if squares(trial) < before), x)
        if not squares(x) < WORTH_ANOTHER_STEP * before:
            break
    return x
