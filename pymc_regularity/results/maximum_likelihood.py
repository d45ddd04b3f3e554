"""A frontier's maximum likelihood estimate, and the test of no inefficiency."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from pymc_regularity.base.arrays import require_count
from pymc_regularity.base.printing import Printable, format_table
from pymc_regularity.base.progress import activity, with_progress
from pymc_regularity.base.types import Seed
from pymc_regularity.estimation.frontiers.composed import require_composed
from pymc_regularity.estimation.frontiers.composed_edges import NO_NOISE
from pymc_regularity.estimation.frontiers.composed_maximum import TIE
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.results.summary import search_lines

FEWEST_REPLICATIONS = 19  # that can reject at 5%


class InefficiencyTest(NamedTuple):
    """The result of ``fit.maximum_likelihood().test()``."""

    statistic: float  # the likelihood ratio, against no inefficiency
    p_value: float
    method: str


class MaximumLikelihood(Printable):
    """The result of ``fit.maximum_likelihood()``.

    ``boundary`` is empty for an interior maximum, and else says which edge the maximum is on.
    Standard errors are from the observed information, and missing on an edge or a binding wall.
    """

    def __init__(self, likelihood: FrontierLikelihood, domain: Domain) -> None:
        self._likelihood = likelihood
        self._domain = domain
        self._maximum = likelihood.maximum(domain)
        self.log_likelihood = self._maximum.log_likelihood
        self.boundary = self._maximum.boundary
        self.converged = self._maximum.converged

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """``estimate`` and ``se``, for each coefficient and each parameter of the error.

        Determinants of a scale are those of its log variance.
        """
        return self._likelihood.estimates(self._domain)

    @cached_property
    def efficiency(self) -> pd.Series:
        """Each row's mean of ``exp(-u)`` given the errors, at the estimate.

        With ``draws=0``, the fit's own ``efficiency()`` gives these with intervals.
        """
        composed = require_composed(self._likelihood)
        if cause := composed.why_no_scores():
            raise ValueError(cause)
        scores = composed.efficiency_at(composed.peak(self._domain))
        return pd.Series(scores, composed.data.index, name="efficiency")

    @activity("testing")
    def test(self, replications: int = 199, random_seed: Seed = None) -> InefficiencyTest:
        """The likelihood ratio test of no inefficiency.

        The null is on the edge of the parameters, so the ratio is not chi-square. With one
        parameter of inefficiency and no conditions, half its mass is at zero and half chi-square
        with one degree of freedom (Coelli 1995). Other parameters have no meaning under the null,
        so any other model, and a maximum with no noise, gets a parametric bootstrap of
        ``replications`` data sets.
        """
        composed = require_composed(self._likelihood)
        if composed.options.has_sandwich:
            raise ValueError(
                "With clusters or sampling weights, a likelihood ratio is no test. To test the "
                "skew, fit errors='two-piece' with the same arguments, and read gamma's interval."
            )
        require_count("replications", replications, FEWEST_REPLICATIONS)
        null = composed.null_peak(self._domain)
        gain = self.log_likelihood - float(null.height)
        statistic = 2 * gain if gain > TIE else 0.0
        if (
            composed.inefficiency_parameters == 1
            and composed.options.noise_scale is None
            and type(self._domain) is Domain
            and NO_NOISE not in self.boundary
        ):
            p_value = float(chi2.sf(statistic, 1) / 2) if statistic else 1.0
            return InefficiencyTest(statistic, p_value, "half zero and half chi-square(1)")
        method = f"parametric bootstrap, {replications} replications"
        if not statistic:
            return InefficiencyTest(statistic, 1.0, method)
        rng = np.random.default_rng(random_seed)
        as_large = sum(
            int(composed.null_ratio(null, self._domain, rng) >= statistic)
            for _ in with_progress(range(replications), "Bootstrap")
        )
        return InefficiencyTest(statistic, (1 + as_large) / (1 + replications), method)

    def lines(self) -> list[str]:
        """The height of the maximum, what it lies on, and whether the search converged."""
        return self._likelihood.maximum_lines(self._domain) + search_lines(self._maximum)

    def __str__(self) -> str:
        return "\n".join([*self.lines(), format_table(self.estimates)])
