"""A frontier whose error is a two-piece normal, which assumes no sign for the skew."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag
from scipy.special import expit, logit

from pymc_regularity.base.columns import row_labels
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array, Graph, Options
from pymc_regularity.estimation.frontiers.forecasts import NewErrors
from pymc_regularity.estimation.frontiers.frontier import OBSERVED, SIGMA, FrontierLikelihood
from pymc_regularity.estimation.frontiers.maximum import (
    CLEARLY_HIGHER,
    LAW_STEP,
    VANISHED,
    FrontierPeak,
    coefficients_of_one,
    highest_of,
    normal_maximum,
    peaks_from,
    with_rivals,
)
from pymc_regularity.estimation.frontiers.options import TWO_PIECE
from pymc_regularity.estimation.frontiers.prior import add_prior
from pymc_regularity.estimation.frontiers.state_posterior import StatePosterior
from pymc_regularity.estimation.frontiers.steps import FrontierGibbs
from pymc_regularity.estimation.likelihood import BETA, Draws, Pointwise
from pymc_regularity.model.terms.two_piece_normal import TwoPieceNormal
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays
from pymc_regularity.numerics.likelihoods import two_piece
from pymc_regularity.numerics.optimisation.densities import density_peaks
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import over_states

OMEGA, GAMMA = "omega", "gamma"
FIRST_LOGITS = (0.0, -1.5, 1.5)  # of gamma, where the searches start
ONE_SIDED = "gamma runs to 0 or 1, and all the errors have one sign"
RIPPLE = 15  # rows on the error's short side, up to which a peak rests on those few
SETTLED = 0.95  # a probability of the skew's sign that the summary calls support


def _starts_and_scale(design: Array, normal: FrontierPeak) -> tuple[list[Array], Array]:
    """By the method of moments: each keeps the mean and the variance of least squares.

    The error's mean is ``sqrt(2 / pi) omega (1 - 2 gamma)``, which the intercept gives back.
    """
    intercept = coefficients_of_one(design)
    starts = []
    for first in FIRST_LOGITS:
        gamma = expit(first)
        omega = np.exp(normal.point[-1] / 2) / two_piece.standard_deviation(np.ones(()), gamma)
        mean = np.sqrt(2 / np.pi) * omega * (1 - 2 * gamma)
        starts.append(np.append(normal.coefficients - mean * intercept, [np.log(omega), first]))
    return starts, block_diag(normal.coefficient_scale, LAW_STEP * np.eye(2))


def _is_one_sided(point: Array) -> bool:
    return bool(np.exp(-abs(point[-1])) < VANISHED)


class TwoPiecePosterior(StatePosterior):
    """With the coefficients in ``domain``, and a weight for each row."""

    def __init__(self, arrays: FrontierArrays, weights: Array, domain: Domain) -> None:
        self._arrays = arrays
        self._weights = weights
        self._domain = domain
        self.count = arrays.design.shape[1]

    def density(self, x: Array) -> tuple[float, Array]:
        return self._arrays.log_posterior(x, self._weights)

    def density_with(self, weights: Array) -> Density:
        return partial(self._arrays.log_posterior, weights=weights)

    def by_unit(self, x: Array) -> Array:
        design, response = self._arrays[:2]
        return two_piece.log_densities(response - design @ x[:-2], *x[-2:])

    @cached_property
    def peaks(self) -> list[Peak]:
        design, response = self._arrays[:2]
        constant = np.ones((len(response), 1))
        normal = normal_maximum(design, response, constant, self._domain, self._weights)
        starts, scale = _starts_and_scale(design, normal)
        projector = Projector(over_states(self._domain, self.count, len(scale)))
        return density_peaks(self.density, starts, scale, projector)


class TwoPiece(FrontierLikelihood):
    """Searches and chains move the coefficients, log omega and logit gamma."""

    names = (TWO_PIECE,)
    step_kind = FrontierGibbs
    prior_scale_per_sigma = 2.0

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [name] for name in (OMEGA, GAMMA, SIGMA)}

    def derived(self, draws: Draws) -> dict[str, Array]:
        return {SIGMA: two_piece.standard_deviation(draws[OMEGA], draws[GAMMA])}

    def _read_law(self, frame: pd.DataFrame) -> list[pd.DataFrame]:
        return []

    @property
    def searched_names(self) -> list[str]:
        return [*self.coefficient_names, OMEGA, GAMMA]

    def search(self, design: Array, response: Array, domain: Domain) -> FrontierPeak:
        weights = self.layout.weights
        normal = normal_maximum(design, response, np.ones((len(response), 1)), domain, weights)
        density = partial(two_piece.log_likelihood, design, response, weights=weights)
        peaks = peaks_from(density, *_starts_and_scale(design, normal), domain, design.shape[1])
        interior = [peak for peak in peaks if not _is_one_sided(peak.point)]
        lead = peaks[0].height - interior[0].height if interior else np.inf
        # A mere ripple is no estimate to prefer, and with no coefficients there is only a height.
        short_side = len(response) * expit(-abs(interior[0].point[-1])) if interior else 0.0
        if lead > (CLEARLY_HIGHER if short_side > RIPPLE and design.shape[1] else 0.0):
            edge = highest_of(density, peaks, domain, design.shape[1])
            return edge.without_curvature(ONE_SIDED, normal)
        peak = with_rivals(
            highest_of(density, interior, domain, design.shape[1]), density, interior
        )
        remark = f"With errors of one sign the likelihood is higher still, by {lead:.2f}."
        return peak._replace(remark=remark) if lead else peak

    def _reported(self, peak: FrontierPeak, errors: Array) -> pd.DataFrame:
        omega, gamma = np.exp(peak.point[-2]), expit(peak.point[-1])
        slopes = [*np.ones_like(peak.coefficients), omega, gamma * (1 - gamma)]
        columns = {"estimate": [*peak.coefficients, omega, gamma], "se": errors * slopes}
        return ResultTable(columns, self.searched_names)

    def _errors_at(self, peak: FrontierPeak, rng: np.random.Generator) -> Array:
        omega, gamma = np.exp(peak.point[-2]), expit(peak.point[-1])
        return two_piece.draw_errors(omega, gamma, (len(self.data),), rng)

    def _forecaster(
        self, draws: Draws, frame: pd.DataFrame
    ) -> Callable[[slice, np.random.Generator], Array]:
        def forecast(part: slice, rng: np.random.Generator) -> Array:
            shape = len(draws[BETA]), len(frame.index[part])
            return two_piece.draw_errors(draws[OMEGA], draws[GAMMA], shape, rng)

        return forecast

    def _new_errors(self, domain: Domain, frame: pd.DataFrame) -> NewErrors:
        def law_of(vectors: Array) -> tuple[Array, Array]:
            return np.exp(vectors[:, -2:-1]), expit(vectors[:, -1:])

        def moments(part: slice, vectors: Array) -> tuple[Array, Array]:
            omega, gamma = law_of(vectors)
            mean = np.sqrt(2 / np.pi) * omega * (1 - 2 * gamma)
            return mean, two_piece.standard_deviation(omega, gamma)

        def draw(part: slice, vectors: Array, rng: np.random.Generator) -> Array:
            shape = len(vectors), len(frame.index[part])
            return two_piece.draw_errors(*law_of(vectors), shape, rng)

        return NewErrors(self.around_maximum(domain), moments, draw)

    def _add_terms(self) -> Graph:
        design = self.design
        beta, omega = add_prior(self.arrays, OMEGA)
        mode = design.offset + pt.dot(design.matrix, beta)
        gamma = pm.Beta(GAMMA, 1, 1)
        TwoPieceNormal(OBSERVED, mode, omega, gamma, observed=design.observed, dims="row")
        return beta

    def _step_options(self, domain: Domain) -> Options:
        if self.units is not None:
            return super()._step_options(domain)
        return {"arrays": self.arrays, "domain": domain, "survey": self.survey(domain)}

    def pointwise(self) -> Pointwise:
        def values(draws: Draws) -> Array:
            law = np.log(draws[OMEGA]), logit(draws[GAMMA])
            return two_piece.log_densities(self._errors_of(draws[BETA]), *law)

        return Pointwise(OBSERVED, "row", row_labels(self.data.index), values)

    def _new_posterior(self, domain: Domain, restricted: Domain) -> StatePosterior:
        return TwoPiecePosterior(self.arrays, self.layout.weights, domain)

    def _by_unit(self, point: Array) -> Array:
        return two_piece.log_densities(self._errors_of(point[:-2]), *point[-2:])

    def _remarks_on(self, peak: FrontierPeak) -> list[str]:
        remarks = super()._remarks_on(peak)
        if self.sign * peak.point[-1] < 0:  # gamma is under a half just where its logit is negative
            return remarks
        return [*remarks, f"The error has the wrong skew for this {self.statement.kind} frontier."]

    def skew_probability(self, draws: Draws) -> float:
        """That the error is skewed as this kind of frontier needs."""
        return float(np.mean(self.sign * (0.5 - draws[GAMMA]) > 0))

    def _skew_in_words(self, draws: Draws) -> str:
        probability = self.skew_probability(draws)
        side, bound = ("right", "below") if self.sign > 0 else ("left", "above")
        reading = "The data do not settle whether this is a frontier."
        if probability > SETTLED:
            reading = "The data support a frontier."
        elif probability < 1 - SETTLED:
            reading = "The skew has the wrong sign: check the specification."
        return (
            f"This {self.statement.kind} frontier needs errors skewed to the {side} (gamma {bound} "
            f"1/2). The probability of that is {probability:.2f}. {reading}"
        )


def require_two_piece(likelihood: FrontierLikelihood) -> TwoPiece:
    """For what only a law that leaves the skew's sign open can say."""
    if not isinstance(likelihood, TwoPiece):
        raise ValueError(
            "Composed errors assume the sign of the skew. To test it, fit errors='two-piece'."
        )
    return likelihood
