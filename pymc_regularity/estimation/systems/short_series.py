"""Series so short that the likelihood's peak is only a local one.

The almost ideal system's price index brings every product of two log prices into every share. With
fewer rows than those products, some far-off coefficients fit one mix of the shares exactly, and
``|E'E| ** (-rows / 2)`` is infinite there: a *spike*. The products are of second order, so an
ordinary peak nearly always remains, given the rows that the linear approximation needs.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh, orth

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.rows import LinearRows, residuals_of
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.optimisation.likelihoods import Objective
from pymc_regularity.numerics.optimisation.peaks import Peak

# Of the variance in a mix of the equations where a search began. Ordinary peaks keep a
# thousandth even with no row to spare, and a climb up a spike ends in rounding.
SPIKE = 1e-6
REDUNDANT = 1e-12  # a direction this much smaller than the largest is rounding
ABOVE_THE_PEAK = 1.0  # in log likelihood; no draw around a peak is higher than the peak
MOST_DRAWS_CHECKED = 400  # a chain that reaches a spike stays there


class ShortSeries:
    """Keeps a fit on the ordinary peak, when the rows are fewer than ``rows_to_bound``."""

    def __init__(self, equations: Equations, whitening: Whitening, rows_to_bound: int) -> None:
        self.equations = equations
        self.whitening = whitening
        self.rows_to_bound = rows_to_bound

    def _scatter(self, x: Array) -> Array:
        errors = self.whitening(residuals_of(self.equations, x))
        return errors.T @ errors

    def tangent_rows(self, x: Array) -> LinearRows:
        """The residuals to first order around ``x``, with no spike.

        The whole tangent has spikes too, so it is projected on the linear approximation's columns.
        """
        equations = self.equations
        jacobian = equations.jacobian(x, equations.z)
        columns = equations.approximate_jacobian(x, equations.z).reshape(len(jacobian), -1)
        basis = orth(columns / (np.linalg.norm(columns, axis=0) + 1e-300), REDUNDANT)
        projected = np.tensordot(basis @ basis.T, jacobian, axes=1)
        return LinearRows.from_jacobian(projected, residuals_of(equations, x), x)

    def ordinary_peaks(self, search: Callable[[], list[Peak]], start: Array) -> list[Peak]:
        """Those that ``search`` finds from ``start`` which are not spikes. Raises if none is."""
        try:
            peaks = search()
        except np.linalg.LinAlgError:  # the covariance became singular on the way up
            peaks = []
        usual = self._scatter(start)
        peaks = [peak for peak in peaks if eigvalsh(self._scatter(peak.point), usual)[0] > SPIKE]
        if not peaks:
            raise DataError(
                f"Too few rows: on these {self.whitening.layout.rows} the likelihood has no "
                "ordinary peak, and rises without limit as one mix of the shares is fitted "
                f"exactly. A few more rows usually give it one, and {self.rows_to_bound} always "
                "do. Add rows, merge goods, or fix coefficients with form.restrict."
            )
        # A climb that is still rising may be on its way up a spike.
        return [peak for peak in peaks if peak.converged] or peaks

    def caveat(self) -> str:
        """What every such fit warns of, and its summary repeats."""
        return (
            f"The estimate is only a local peak. With fewer than {self.rows_to_bound} rows (the "
            f"data have {self.whitening.layout.rows}), the price index can fit one mix of the "
            "shares exactly, and the likelihood is unbounded there. Estimates, draws and tests "
            "describe the ordinary peak. On so few rows, standard errors from its curvature "
            "(the sd of draws=0, or SUR se) are too small, often by a third. Intervals allow "
            "for that."
        )

    def stray_draws(self, objective: Objective, peak: Array, betas: Array) -> list[str]:
        """A message if some draws of the coefficients are higher than the unrestricted ``peak``."""
        checked = betas[:: 1 + len(betas) // MOST_DRAWS_CHECKED]
        with np.errstate(all="ignore"):
            heights = np.array([objective.log_likelihood(beta) for beta in checked])
        # On the very tip the covariance is singular, and the height is not finite.
        strays = ~np.isfinite(heights) | (heights > objective.log_likelihood(peak) + ABOVE_THE_PEAK)
        if not strays.any():
            return []
        return [
            f"THE CHAINS LEFT THE PEAK: about {np.ceil(100 * strays.mean()):.0f}% of the draws are "
            "on a spike, where one mix of the shares is fitted exactly. Use nothing that comes "
            "from them. Add rows, merge goods, or fix coefficients with form.restrict."
        ]
