"""A frontier's maximum likelihood estimate, and the test of no inefficiency."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import chi2

from pymc_regularity.base.arrays import require_count
from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.printing import Printable, format_table
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array, Seed
from pymc_regularity.estimation.frontiers import maximum
from pymc_regularity.estimation.frontiers.frontier import Frontier
from pymc_regularity.estimation.frontiers.inefficiency import given_errors
from pymc_regularity.estimation.frontiers.options import MEAN, NOISE, SCALE
from pymc_regularity.numerics.walls.domain import Domain

NO_SPLIT = (
    "The two-piece normal does not split the error into noise and inefficiency. For scores, fit "
    "errors='half-normal' or errors='exponential'."
)
NOT_LOGGED = (
    "Efficiency is exp(-u), which needs a response in natural logs, and {!r} does not look "
    "like one. Write log(...) in the formula; or if the column holds logs already, give "
    "logged=True."
)
_PLAIN_NAMES = {MEAN: "mu", SCALE: "sigma_u", NOISE: "sigma_v"}


class InefficiencyTest(NamedTuple):
    statistic: float  # the likelihood ratio, against noise alone
    p_value: float
    method: str


class MaximumLikelihood(Printable):
    """The result of ``fit.maximum_likelihood()``.

    ``boundary`` is empty for an interior maximum, and else says which edge the maximum is on.
    Standard errors are from the observed information, and missing on an edge or a binding wall.
    """

    def __init__(self, frontier: Frontier, domain: Domain, logged: bool) -> None:
        self._frontier = frontier
        self._domain = domain
        self._logged = logged
        sample = frontier.errors.sample
        self._normal = maximum.normal_maximum(sample, domain)
        search = maximum.composed_maximum if frontier.is_composed else maximum.two_piece_maximum
        self._maximum = search(sample, domain, self._normal)
        self.log_likelihood = float(self._maximum.height)
        self.boundary = self._maximum.boundary
        self.converged = bool(self._maximum.converged)
        if not self.converged:
            warn(
                "The search for the maximum did not converge; the result is the best point found. "
                "A parameter may be running off to infinity.",
                SamplerWarning,
            )

    def _parameters(self) -> Array:
        """With an edge's missing parameters at their limits, or NaN where they have none."""
        errors = self._frontier.errors
        point = self._maximum.point
        count = len(errors.design.names)
        if self.boundary == maximum.NO_INEFFICIENCY:
            parameters = np.full(len(errors.names), np.nan)
            parameters[:count] = point[:count]
            parameters[errors.part(SCALE).start] = -np.inf
            parameters[errors.part(NOISE)] = point[count:]
            return parameters
        return (
            np.insert(point, count, -np.inf)
            if self.boundary == maximum.EXPONENTIAL_LIMIT
            else point
        )

    def _is_on_a_wall(self) -> bool:
        count = len(self._frontier.design.names)
        nudges = 1e-3 * self._maximum.scale[:count].T
        return not self._domain.contains_each(
            self._maximum.point[:count] + np.vstack([nudges, -nudges])
        ).all()

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """``estimate`` and ``se``. Determinants of a scale are those of its log variance."""
        frontier = self._frontier
        errors = frontier.errors
        values = self._parameters().copy()
        spreads = np.full(len(values), np.nan)
        if not (self.boundary or self._is_on_a_wall()):
            spreads = np.linalg.norm(self._maximum.scale, axis=1)
        names = errors.names
        if not frontier.is_composed:
            names = [*frontier.design.names, "omega", "gamma"]
            values[-2:] = np.exp(values[-2]), expit(values[-1])
            spreads[-2:] *= values[-2], values[-1] * (1 - values[-1])
        for role, determinants in errors.determinants.items() if frontier.is_composed else ():
            if determinants.text is None:
                at = errors.part(role).start
                names[at] = _PLAIN_NAMES[role]
                if role != MEAN:
                    values[at] = np.exp(values[at] / 2)
                    spreads[at] *= values[at] / 2
        return ResultTable({"estimate": values, "se": spreads}, names)

    @cached_property
    def efficiency(self) -> pd.Series:
        """Each row's mean of ``exp(-u)`` given the errors, at the estimate."""
        frontier = self._frontier
        design = frontier.design
        if not frontier.is_composed:
            raise ValueError(NO_SPLIT)
        if not self._logged:
            raise ValueError(NOT_LOGGED.format(design.response_name))
        scores = np.ones(len(frontier.data))
        if self.boundary != maximum.NO_INEFFICIENCY:
            sample, order = frontier.errors.sample_of(
                frontier.errors.rows, design.matrix, design.observed - design.offset
            )
            if self.boundary == maximum.EXPONENTIAL_LIMIT:
                sample = maximum.exponential_limit(sample)
            scores = given_errors(sample, order, self._maximum.point[None]).efficiency()[0]
        return pd.Series(scores, frontier.data.index, name="efficiency")

    def test(self, replications: int = 199, random_seed: Seed = None) -> InefficiencyTest:
        """The likelihood ratio test of no inefficiency.

        The null is on the edge of the parameters, so the ratio is not chi-square. With one
        parameter of inefficiency and no conditions, half its mass is at zero and half chi-square
        with one degree of freedom (Coelli 1995). Other parameters have no meaning under the null,
        so any other model gets a parametric bootstrap of ``replications`` data sets.
        """
        frontier = self._frontier
        if not frontier.is_composed:
            raise ValueError(NO_SPLIT)
        require_count("replications", replications, 19)
        sample = frontier.errors.sample
        normal = self._normal
        statistic = max(0.0, 2 * (self.log_likelihood - float(normal.height)))
        if len(frontier.errors.law_names) == 2 and type(self._domain) is Domain:
            p_value = float(chi2.sf(statistic, 1) / 2) if statistic else 1.0
            return InefficiencyTest(statistic, p_value, "half zero and half chi-square(1)")
        count = len(sample.columns)
        fitted = normal.point[:count] @ sample.columns
        spread = np.exp(sample.noise_terms @ normal.point[count:] / 2)
        rng = np.random.default_rng(random_seed)
        as_large = 0 if statistic else replications
        for _ in with_progress(range(replications if statistic else 0), "Bootstrap"):
            drawn = sample._replace(response=fitted + spread * rng.standard_normal(len(fitted)))
            null = maximum.normal_maximum(drawn, self._domain)
            as_large += (
                2 * (maximum.composed_maximum(drawn, self._domain, null).height - null.height)
                >= statistic
            )
        method = f"parametric bootstrap, {replications} replications"
        return InefficiencyTest(statistic, float(1 + as_large) / (1 + replications), method)

    def lines(self) -> list[str]:
        lines = [f"Maximum log likelihood: {self.log_likelihood:.4f}"]
        lines += [f"  The maximum is on a boundary: {self.boundary}."] if self.boundary else []
        lines += ["  A condition binds, so standard errors do not apply."] * self._is_on_a_wall()
        return lines + (
            [] if self.converged else ["  NOT CONVERGED: this is the best point found."]
        )

    def __str__(self) -> str:
        return "\n".join([*self.lines(), format_table(self.estimates)])
