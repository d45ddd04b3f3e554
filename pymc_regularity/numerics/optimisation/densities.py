"""The peaks of any smooth density inside a domain, by projected Newton steps.

Curvature comes from differences of the gradient. Every step and threshold is in the density's own
standard deviations, so nothing depends on units.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_regularity.base.errors import InfeasibleError
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.threads import one_blas_thread
from pymc_regularity.numerics.optimisation.peaks import (
    MODE_MARGIN,
    POOR,
    SHORTEST_REACH,
    UNFINISHED,
    Density,
    Peak,
    first_order_gain,
    improve,
    is_known,
    targets_around,
    with_peak,
)
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import DIFFERENCE_STEP, Domain

RESCALINGS = 12  # of an axis, by up to RESCALING each: units from 1e-36 to 1e36
RESCALING = 1e3
WORST_CONDITION = 1e13
COLLAPSED = 1e6  # the condition of a metric in terms of another
NO_CURVATURE = 1e-11  # of a whitened Hessian: the noise in its differences
LEAST_CURVATURE = 1e-4  # so that one update widens the metric at most a hundredfold
MAX_NEWTON_STEPS = 200
ROUGH = 1e-3  # a gain in log density at which a point is good enough to start a chain from
EXACT = 1e-10
SLIGHT_FALL = 0.1  # one standard deviation lowers a normal's log density by 0.5
WIDENINGS = 3.0 ** np.arange(25)
SCAN = 2 * 1.7 ** np.arange(28)  # standard deviations, out to three million
DEEPEST_VALLEY = 60.0
MOST_RISES = 4
AT_REST = 0.3  # a whitened gradient this short is within a third of a deviation of the peak
LAST_DIGITS = 1e-14  # a relative move that only rounding can feel
MOST_ROUNDING = 1.0  # in a log density

Futility = Callable[[Array, Sequence[Peak]], bool]  # whether a climb can add nothing to these peaks


def _axis_length(density: Density, x: Array, axis: Array) -> float:
    """The multiple of ``axis`` that is about one standard deviation."""
    length = 1.0
    for _ in range(RESCALINGS):
        (below, before), (above, after) = (
            density(x + sign * length / RESCALING * axis) for sign in (-1, 1)
        )
        sides = 2
        if np.isfinite(below) != np.isfinite(above):  # at the edge of the support, look inward
            sides = 1
            if np.isfinite(below):
                above, after = density(x)
            else:
                below, before = density(x)
        slope = abs(before @ axis) + abs(after @ axis)
        change = abs((before - after) @ axis)
        if not np.isfinite([below, above, change]).all():
            length /= RESCALING
        elif change <= NO_CURVATURE * slope:
            length *= RESCALING
        else:
            factor = (change * length * RESCALING / sides) ** -0.5
            length *= np.clip(factor, 1 / RESCALING, RESCALING)
            if 0.1 < factor < 10:
                return length
    rate = abs(float(density(x)[1] @ axis))  # no curvature: an exponential tail, or flat
    return 1 / rate if 0 < rate < np.inf else 1.0


def _is_invertible(scale: Array) -> bool:
    """Whether a metric can be inverted in floating point, whatever each variable's units."""
    rows = scale / np.linalg.norm(scale, axis=1, keepdims=True)
    return bool(np.isfinite(rows).all() and np.linalg.cond(rows) < WORST_CONDITION)


def curvature_scale(density: Density, x: Array, scale: Array, power: float = 1.0) -> Array:
    """``scale``, moved toward the one that whitens the density's curvature at ``x``.

    Eigenvalues count by their size, so a saddle gives a metric too. The correction is raised to
    ``power``, so a value under 1 damps it.
    """
    steps = DIFFERENCE_STEP * scale.T
    changes = [density(x - step)[1] - density(x + step)[1] for step in steps]
    hessian = np.array(changes) @ scale / (2 * DIFFERENCE_STEP)
    if not np.isfinite(hessian).all():
        return scale / 10
    lengths = np.sqrt(np.abs(np.diag(hessian)))
    lengths = np.where(lengths > 1e-6, lengths, 1.0) if power == 1 else np.ones(len(x))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * np.outer(lengths, lengths)))
    # A direction with no curvature at all is left alone: only walls can bound it.
    values = np.where(np.abs(values) < NO_CURVATURE, 1.0, np.maximum(abs(values), LEAST_CURVATURE))
    updated = scale / lengths @ (vectors * values ** (-power / 2))
    # On the way to an edge, such as a vanishing scale, updates would pile up to a singular metric.
    return updated if _is_invertible(updated) else scale


def local_scale(density: Density, x: Array, guess: Array) -> Array:
    """The metric at ``x``, from a guess that may be wrong by any factor."""
    scale = guess * [_axis_length(density, x, axis) for axis in guess.T]
    for _ in range(2):  # strong correlations take more than one update
        scale = curvature_scale(density, x, scale)
    return scale


def _axis_steps(scale: Array) -> Array:
    """A row for each variable: one standard deviation of it, with the others held fixed."""
    return np.diag(1 / np.linalg.norm(np.linalg.inv(scale), axis=0))


def past_kinks(density: Density, x: Array, scale: Array) -> Array:
    """``scale``, widened for each variable whose curvature at ``x`` holds over no distance.

    At a kink, as of a Laplace prior, the curvature is infinite though the density is wide.
    """
    height = density(x)[0]
    factors = np.ones(len(x))
    for j, step in enumerate(_axis_steps(scale)):
        for factor in WIDENINGS:
            fall = height - (density(x + factor * step)[0] + density(x - factor * step)[0]) / 2
            if not fall < SLIGHT_FALL:
                factors[j] = factor
                break
    return factors[:, None] * scale


def rises_along_axes(density: Density, x: Array, scale: Array) -> list[Array]:
    """Points past a valley, where the density climbs away from ``x`` in one variable.

    A heavy-tailed prior that the data contradict has a second peak there, at any distance.
    """
    floor = density(x)[0] - DEEPEST_VALLEY
    steps = _axis_steps(scale)
    found = []
    for step in (*steps, *-steps):
        has_fallen = False
        for distance in SCAN:
            height, gradient = density(x + distance * step)
            if not height > floor:
                break
            if has_fallen and gradient @ step > 0:
                found.append((height, x + distance * step))
                break
            has_fallen |= bool(gradient @ step < 0)
    return [point for _, point in sorted(found, key=lambda pair: -pair[0])[:MOST_RISES]]


def ascend(
    density: Density,
    x: Array,
    scale: Array,
    projector: Projector,
    tolerance: float,
    known: Sequence[Peak] = (),
    is_futile: Futility | None = None,
) -> Peak:
    """The peak that ``x`` leads to, or a point near one of ``known``.

    It stops when a step gains less than ``tolerance``. ``scale`` is a first guess at the metric.
    """
    if np.isfinite(density(x)[0]):
        scale = local_scale(density, x, scale)
    if not projector.domain.contains(x) or not np.isfinite(density(x)[0]):
        x = projector.interior(x, scale)
        if np.isfinite(density(x)[0]):
            scale = local_scale(density, x, scale)
    margin = max(MODE_MARGIN, tolerance / 10)
    converged = False
    reach = 1.0
    for _ in range(MAX_NEWTON_STEPS if np.isfinite(density(x)[0]) else 0):
        scale = curvature_scale(density, x, scale)
        height, gradient = density(x)
        if not np.isfinite(gradient @ scale).all():
            break
        target = x + reach * scale @ (gradient @ scale)
        y = projector.project(target, scale, margin * reach, start=x)
        if y is None:
            break
        promised = first_order_gain(density, x, scale, projector, margin)
        better = improve(lambda point: density(point)[0], x, y, projector.domain)
        x = x if better is None else better
        gain = density(x)[0] - height
        if is_futile is not None and is_futile(x, known):
            break
        if converged := is_known(x, known, height + gain):
            break
        if promised > 10 * tolerance + UNFINISHED and gain < POOR * reach * promised:
            if reach < SHORTEST_REACH:
                break
            reach /= 3
        elif converged := gain < reach * tolerance:
            break
        else:
            reach = min(1.0, 2 * reach)
    return Peak(x, density(x)[0], scale, projector, converged)


def _is_at_a_cliff(peak: Peak, guess: Array) -> bool:
    """Whether the metric has collapsed in some direction, next to the first ``guess`` at it."""
    return not np.linalg.cond(np.linalg.solve(guess, peak.scale)) < COLLAPSED


def _peak_from(
    density: Density,
    x: Array,
    scale: Array,
    projector: Projector,
    tolerance: float,
    is_futile: Futility | None,
) -> Peak:
    # A search along the walls stalls more easily, so start at the free mode if there is one.
    free = ascend(density, x, scale, Projector(Domain()), ROUGH, (), is_futile)
    if not np.linalg.norm(density(free.point)[1] @ free.scale) < AT_REST:
        return ascend(density, x, scale, projector, tolerance, (), is_futile)
    unused = projector.copy()
    peak = ascend(density, free.point, free.scale, projector, tolerance, (), is_futile)
    if peak.converged and not _is_at_a_cliff(peak, scale):
        return peak
    # The free mode may be at a cliff, as where noise vanishes, with little or no density nearby.
    direct = ascend(density, x, scale, unused, tolerance, (), is_futile)
    return peak if peak.height > direct.height else direct


def _is_rounding_error(density: Density, peak: Peak) -> bool:
    """Whether a height depends on the point's last digits, as after inverting a singular matrix.

    One side may differ, at the edge of the support.
    """
    beside = (density(peak.point * (1 + sign * LAST_DIGITS))[0] for sign in (1, -1))
    return not any(abs(height - peak.height) < MOST_ROUNDING for height in beside)


@one_blas_thread()
def density_peaks(
    density: Density,
    starts: Sequence[Array],
    scale: Array,
    projector: Projector,
    scattered: int = 0,
    tolerance: float = ROUGH,
    is_futile: Futility | None = None,
) -> list[Peak]:
    """The distinct peaks, highest first, from ``starts`` and from ``scattered`` further points.

    Those come in pairs on opposite sides of the first start, at about the distance that the first
    climb covered; with them go any ``rises_along_axes``. The search is deterministic.
    """
    with np.errstate(all="ignore"):
        first = _peak_from(density, starts[0], scale, projector, tolerance, is_futile)
        if not np.isfinite(first.height):
            raise InfeasibleError(
                "The model's log density is not finite at the regular coefficients nearest its "
                "initial point. Check the priors' support, or give initvals."
            )
        peaks = [first]
        spread = np.abs(first.point - starts[0]) + 3 * np.linalg.norm(first.scale, axis=1)
        jumps = np.random.default_rng(0).standard_normal(((scattered + 1) // 2, len(spread)))
        jumps *= 1 + np.arange(len(jumps))[:, None]
        around = [starts[0] + sign * spread * jump for jump in jumps for sign in (1, -1)]
        around += rises_along_axes(density, first.point, first.scale) if scattered else []
        projected = (
            first.projector.copy().project(target, first.scale, ROUGH, patient=False)
            for target in targets_around(first, density(first.point)[1])
        )
        # In a cliff's metric, steps elsewhere are so short that any point passes for a peak.
        metric = scale if _is_at_a_cliff(first, scale) else first.scale
        for start in [*starts[1:], *around, *projected]:
            if start is None or not np.isfinite(density(start)[0]):
                continue
            try:
                own = peaks[0].projector.copy()
                peak = ascend(density, start, metric, own, tolerance, peaks, is_futile)
            except (ValueError, np.linalg.LinAlgError):  # a start far out may lead nowhere
                continue
            is_peak = peak.converged or peak.height > peaks[0].height
            if (
                is_peak
                and np.isfinite(peak.height)
                and not is_known(peak.point, peaks, peak.height)
                and not _is_rounding_error(density, peak)
            ):
                peaks = with_peak(peaks, peak)
    return peaks
