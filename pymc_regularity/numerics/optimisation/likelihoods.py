"""The peaks of a regression's likelihood inside a domain.

For a fixed error covariance the problem is a projection, and for fixed coefficients the best
covariance is the residuals'. Alternating the two climbs to a peak (Oberhofer and Kmenta 1974).
``|E'E| ** (-rows / 2)`` is not log-concave, so there may be several peaks. They differ in which mix
of the equations takes the misfit, so the search starts from covariances that are wide along
different mixes. In a domain that is not convex, further starts vary the coefficients.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_regularity.base.errors import InfeasibleError, LimitError
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.linear.threads import one_blas_thread
from pymc_regularity.numerics.optimisation.peaks import (
    MODE_MARGIN,
    POOR,
    SHORTEST_REACH,
    UNFINISHED,
    Peak,
    first_order_gain,
    improve,
    is_known,
    targets_around,
    with_peak,
)
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import AffineMap, Preimage

MAX_ITERATIONS = 1_000
SHORT_STEP = 0.02  # standard errors
MAX_STALLS = 3
REGAINED = 1.2  # the growth of a shortened step; slow, as each failure costs many rounds
# log(1 + s ** 2) is convex for s <= 1, so the likelihood is concave until the conditions have
# doubled the residuals' generalized variance. Short of that, a few starts serve as a check.
CONCAVE_UNTIL = np.log(2)
FEW_STARTS = 4
STARTS_PER_EQUATION = 6
MARGIN_PER_DISTANCE = 3e-3
WIDEST_MARGIN = 0.1  # standard errors; wider, and distinct peaks would merge
# Coefficients times walls at which a climb takes most of a second. Such a search ends after one
# start for each equation, if they all lead to the same peak.
COSTLY = 500
STRETCH = 1e3  # of a start's variance along its mix, which then hardly counts in the fit


class Precision(NamedTuple):
    """How finely a climb locates its peak."""

    margin: float  # standard errors by which walls are cleared
    step: float  # the step, in standard errors, at which a climb ends
    plain_steps: int  # before Newton steps, which are faster but may jump to another peak


# A wide margin takes far fewer cuts and far shorter proofs, so only the end of a climb is fine.
ROUGH = Precision(1e-2, 2e-2, 3)
FINE = Precision(MODE_MARGIN, 1e-4, 0)
ONLY_FINE = (Precision(MODE_MARGIN, 1e-3, 2),)  # for a few walls that are cheap to test


class Objective(Protocol):
    """A likelihood that looks like a regression near any point."""

    def linearize(self, x: Array) -> Regression:
        """A regression that agrees with the likelihood to first order at ``x``."""
        ...

    def log_likelihood(self, x: Array) -> float:
        """The log likelihood at ``x``, with any other parameters at their best."""
        ...


def _step_toward(
    target: Array, scale: Array, x: Array, projector: Projector, margin: float, reach: float
) -> tuple[Array | None, float]:
    """The projection of the point a fraction ``reach`` of the way to ``target``, and that fraction.

    Tangents of a curved wall mislead far from where they are taken, so the fraction shrinks until
    the projection succeeds, as in a trust region.
    """
    while projector.domain.curved and reach > SHORTEST_REACH:
        y = projector.project(x + reach * (target - x), scale, margin * reach, x, patient=False)
        if y is not None:
            return y, reach
        reach /= 3
    return projector.project(target, scale, margin, x), 1.0


def _climb(
    likelihood: Objective,
    x: Array,
    projector: Projector,
    precision: Precision,
    known: Sequence[Peak] = (),
) -> Peak | None:
    """The peak that ``x``, a point of the domain, leads to; None if it is a known one."""
    converged = False
    stalls = 0
    reach = 1.0
    for iteration in range(MAX_ITERATIONS):
        regression = likelihood.linearize(x)
        if iteration < precision.plain_steps:
            target, scale = regression.least_squares(regression.covariance(x))
        else:
            target, scale = regression.newton_step(x)
        y, reach = _step_toward(
            target, scale, x, projector, precision.margin, min(1.0, REGAINED * reach)
        )
        if y is None:
            break
        step = np.linalg.norm(np.linalg.solve(scale, y - x))
        height = likelihood.log_likelihood(x)
        # Near the top, a change in what the margin costs can outweigh the gain of a good step.
        is_taken = step < SHORT_STEP and likelihood.log_likelihood(y) > height - step
        better = y if is_taken else improve(likelihood.log_likelihood, x, y, projector.domain)
        promised = first_order_gain(regression, x, scale, projector, precision.margin)
        x = x if better is None else better
        gain = likelihood.log_likelihood(x) - height
        if is_known(x, known, height + gain):
            return None
        if promised > precision.step + UNFINISHED and gain < POOR * reach * promised:
            if reach < SHORTEST_REACH:
                break
            reach /= 3
            continue
        stalls += gain < reach * precision.step**2
        is_short = step < reach * precision.step
        if converged := bool(better is None or is_short or stalls == MAX_STALLS):
            break
    scale = likelihood.linearize(x).standard_errors(x)
    return Peak(x, likelihood.log_likelihood(x), scale, projector, converged)


def nearest_peak(
    likelihood: Objective,
    x: Array,
    projector: Projector,
    stages: Sequence[Precision] = (ROUGH, FINE),
) -> Peak:
    """The peak that is reached from any point. Raises if the domain is empty."""
    if not projector.domain.contains(x):
        regression = likelihood.linearize(x)
        target, scale = regression.least_squares(regression.covariance(x))
        inside = projector.project(target, scale, stages[0].margin, start=x, patient=False)
        x = projector.interior(x, scale) if inside is None else inside
    peak = _climb(likelihood, x, projector, stages[0])
    assert peak is not None
    return nearest_peak(likelihood, peak.point, projector, stages[1:]) if stages[1:] else peak


class _Embedded(NamedTuple):
    likelihood: Objective
    embedding: AffineMap

    def linearize(self, x: Array) -> Regression:
        regression = self.likelihood.linearize(self.embedding(x))
        return regression.substitute(self.embedding.offset, self.embedding.matrix)

    def log_likelihood(self, x: Array) -> float:
        return self.likelihood.log_likelihood(self.embedding(x))


def nested_peak(
    likelihood: Objective, embedding: AffineMap, x: Array, domain: Domain
) -> list[Array]:
    """The peak among the images of ``embedding`` that ``x`` leads to, unless none is regular."""
    projector = Projector(Preimage(domain, embedding))
    try:
        return [
            embedding(nearest_peak(_Embedded(likelihood, embedding), x, projector, [ROUGH]).point)
        ]
    except (InfeasibleError, LimitError):
        return []


def _stretched(covariance: Array, count: int) -> Iterator[Array]:
    """Covariances that are wide along one equation, along all but one, then along random mixes."""
    equations = len(covariance)
    root = np.linalg.cholesky(covariance)
    variances = np.diag(np.diag(covariance))
    rng = np.random.default_rng(0)
    alone = np.eye(equations)
    chosen = [*alone, *(1 - alone)] if count > 2 * equations else []
    for weights in chosen:
        yield covariance + STRETCH * variances * weights
    for index in range(count - len(chosen)):
        mixes = root @ rng.standard_normal((equations, 1 + index % max(1, equations - 1)))
        yield covariance + STRETCH * mixes @ mixes.T


def _multistart_precision(
    likelihood: Objective, peak: Peak, ratio: float, known: list[Peak]
) -> Precision:
    """How finely to climb from other starts.

    Where such a climb would end on ``peak`` is added to ``known``.

    The cuts that a projection takes grow with its length over its margin. So the further the
    conditions push the estimate, by the likelihood ``ratio``, the wider the margin.
    """
    margin = min(WIDEST_MARGIN, MARGIN_PER_DISTANCE * np.sqrt(max(ratio, 0.0)))
    if margin < 2 * ROUGH.margin:
        return ROUGH
    own = peak.projector.copy()
    start = own.project(peak.point, peak.scale, margin, start=peak.point)
    if start is None or np.linalg.norm(np.linalg.solve(peak.scale, start - peak.point)) > 10:
        return ROUGH  # the set is thin there
    precision = Precision(margin, 2 * margin, ROUGH.plain_steps)
    known += filter(None, [_climb(likelihood, start, own, precision)])
    return precision


@one_blas_thread()
def find_peaks(
    likelihood: Objective, x: Array, projector: Projector, others: Sequence[Array] = ()
) -> list[Peak]:
    """The distinct peaks, highest first, from ``x``, from ``others`` and from varied covariances.

    ``x`` is the unrestricted estimate, or a guess at it. The search is deterministic.
    """
    rough = [nearest_peak(likelihood, x, projector, [ROUGH])]
    peaks = [nearest_peak(likelihood, rough[0].point, projector, [FINE])]
    regression = likelihood.linearize(x)
    covariance = regression.covariance(x)
    misfit = 2 * (likelihood.log_likelihood(x) - peaks[0].height) / regression.rows
    count = FEW_STARTS if misfit < CONCAVE_UNTIL else STARTS_PER_EQUATION * len(covariance)
    around = targets_around(peaks[0], likelihood.linearize(peaks[0].point)(peaks[0].point)[1])
    starts = [(other, peaks[0].scale) for other in (*others, *around)]
    guessed = len(starts)
    if len(covariance) > 1:
        starts += map(regression.least_squares, _stretched(covariance, count))
    multistart = _multistart_precision(likelihood, peaks[0], misfit * regression.rows, rough)
    is_costly = len(x) * len(peaks[0].projector.known) > COSTLY
    for tried, (target, scale) in enumerate(with_progress(starts, "other starts")):
        if is_costly and len(peaks) == 1 and tried >= guessed + len(covariance):
            break
        own = rough[-1].projector.copy()
        # Tangents that are taken at the best peak lead back to its own piece of the domain.
        anchor = None if len(others) <= tried < guessed else peaks[0].point
        try:
            with np.errstate(all="ignore"):
                start = own.project(target, scale, multistart.margin, anchor, patient=False)
                if start is None and multistart != ROUGH:
                    start = own.project(target, scale, ROUGH.margin, anchor, patient=False)
                if start is None or not np.isfinite(likelihood.log_likelihood(start)):
                    continue
                peak = _climb(likelihood, start, own, multistart, [*peaks, *rough])
                for precision in (ROUGH, FINE):
                    if peak is not None:
                        known = peaks if precision == FINE else [*peaks, rough[0]]
                        rough.append(peak)
                        peak = _climb(likelihood, peak.point, own, precision, known)
        except np.linalg.LinAlgError:  # a start far out, where a nonlinear form degenerates
            continue
        if peak is not None and (peak.converged or peak.height > peaks[0].height):
            peaks = with_peak(peaks, peak)
    return peaks
