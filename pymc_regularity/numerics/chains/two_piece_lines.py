"""Exact draws along a line of a two-piece normal regression, and the Gibbs sweep built on them."""

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.linear.symmetric import (
    helper,
    inner,
    kernel,
    multiply,
    multiply_transposed,
)
from pymc_regularity.numerics.walls.motion import (
    HEIGHTS,
    RATES,
    chord,
    fill_heights,
    heights,
    scratch,
)

MAX_TANGENTS = 60
FAR = 1e6  # standard deviations: a chord this long is open


@helper
def _along(
    errors: Array, rates: Array, at: float, left: float, right: float
) -> tuple[float, float, float]:
    """The log likelihood of ``errors - at * rates``, its slope, and its negated curvature."""
    value, slope, curvature = 0.0, 0.0, 0.0
    for i in range(len(errors)):
        error = errors[i] - at * rates[i]
        weight = left if error <= 0.0 else right
        value += weight * error * error
        slope += weight * error * rates[i]
        curvature += weight * rates[i] * rates[i]
    return -0.5 * value, slope, curvature


@kernel
def _from_envelope(
    tangents: Array, count: int, low: float, high: float, rng: np.random.Generator
) -> tuple[float, float]:
    """A draw from the exponential of the tangents' lower hull, and the hull's height there.

    The rows of ``tangents`` are place, value and slope, then scratch.
    """
    places, values, slopes, ends, masses = (
        tangents[0],
        tangents[1],
        tangents[2],
        tangents[3],
        tangents[4],
    )
    top = -np.inf
    for i in range(count):
        ends[i] = high
        if i < count - 1:
            gap, turn = places[i + 1] - places[i], slopes[i] - slopes[i + 1]
            cross = (values[i + 1] - values[i] - slopes[i + 1] * gap) / turn if turn > 0 else 0.0
            ends[i] = places[i] + min(max(cross, 0.0), gap)
        begin = ends[i - 1] if i else low
        width, steep = ends[i] - begin, abs(slopes[i]) + 1e-100
        peak = values[i] + slopes[i] * ((ends[i] if slopes[i] > 0 else begin) - places[i])
        masses[i] = peak + np.log(-np.expm1(-steep * width) / steep)
        top = max(top, masses[i])
    total = 0.0
    for i in range(count):
        total += np.exp(masses[i] - top)
        masses[i] = total
    threshold, i = rng.random() * total, 0
    while i < count - 1 and masses[i] <= threshold:
        i += 1
    begin, steep = ends[i - 1] if i else low, abs(slopes[i]) + 1e-100
    depth = -np.log1p(rng.random() * np.expm1(-steep * (ends[i] - begin))) / steep
    at = ends[i] - depth if slopes[i] > 0 else begin + depth
    return at, values[i] + slopes[i] * (at - places[i])


@kernel
def draw_on_line(
    errors: Array,
    rates: Array,
    left: float,
    right: float,
    precision: float,
    pull: float,
    low: float,
    high: float,
    rng: np.random.Generator,
) -> float:
    """An exact draw of ``t`` in ``[low, high]`` from the piecewise normal conditional.

    The errors are ``errors - t * rates``, with precisions ``left`` and ``right`` on their two
    sides; the log prior is ``pull * t - precision * t ** 2 / 2``. The density is log-concave, so
    adaptive rejection (Gilks and Wild 1992) draws from it without sorting its pieces.
    """
    _, slope, curvature = _along(errors, rates, 0.0, left, right)
    slope, flattest = slope + pull, precision + curvature * min(left, right) / max(left, right)
    if flattest > 0:
        # Beyond this the density is under exp(-800) of its peak, which is zero in floating point.
        reach = abs(slope) / flattest + 40 / np.sqrt(flattest)
        low, high = max(low, -reach), min(high, reach)
    if not high > low:
        return 0.0
    curvature += precision + 1e-200
    guess, spread = min(max(slope / curvature, low), high), 1 / np.sqrt(curvature)
    tangents, count = np.empty((5, MAX_TANGENTS)), 0
    for attempt in range(100_000):
        if attempt < 2:
            at, ceiling = min(max(guess + (2 * attempt - 1) * spread, low), high), np.inf
        else:
            at, ceiling = _from_envelope(tangents, count, low, high, rng)
        value, slope, _ = _along(errors, rates, at, left, right)
        value, slope = value + pull * at - 0.5 * precision * at * at, slope + pull - precision * at
        if attempt >= 2 and np.log(rng.random()) < value - ceiling:
            return at
        if count < MAX_TANGENTS:
            i = count
            while i and tangents[0, i - 1] > at:
                for row in range(3):
                    tangents[row, i] = tangents[row, i - 1]
                i -= 1
            tangents[0, i], tangents[1, i], tangents[2, i] = at, value, slope
            count += 1
    raise FloatingPointError("The two-piece normal conditional is not finite.")


@helper
def _squares(errors: Array, rates: Array, at: float) -> tuple[float, float]:
    below, above = 0.0, 0.0
    for i in range(len(errors)):
        error = errors[i] - at * rates[i]
        below += min(error, 0.0) ** 2
        above += max(error, 0.0) ** 2
    return below, above


@helper
def _skew_density(below: float, above: float, omega: float, logit: float) -> float:
    """The log density of logit gamma under a uniform prior, given the squares on each side."""
    odds = np.exp(logit)
    squares = below * (1 + 1 / odds) ** 2 + above * (1 + odds) ** 2
    return logit - 2 * np.log1p(odds) - 0.5 * squares / omega**2


@kernel
def _slice_skew(
    errors: Array,
    rates: Array,
    omega: float,
    logit: float,
    precision: float,
    pull: float,
    low: float,
    high: float,
    width: float,
    moving: bool,
    rng: np.random.Generator,
) -> float:
    """A slice-sampled change in logit gamma; if ``moving``, the errors shift with it."""
    below, above = _squares(errors, rates, 0.0)
    level = _skew_density(below, above, omega, logit) - rng.standard_exponential()
    start = -width * rng.random()
    end, phase = start + width, 0  # step out to the left, then to the right, then shrink
    for _ in range(10_000):
        at = start if phase == 0 else end if phase == 1 else start + (end - start) * rng.random()
        inside = low <= at <= high
        if inside:
            if moving:
                below, above = _squares(errors, rates, at)
            prior = pull * at - 0.5 * precision * at * at
            inside = _skew_density(below, above, omega, logit + at) + prior > level
        if phase == 2:
            if inside:
                return at
            start, end = (at, end) if at < 0 else (start, at)
        elif not inside:
            phase += 1
        elif phase == 0:
            start -= width
        else:
            end += width
    return 0.0


@kernel
def random_frame(count: int, rng: np.random.Generator) -> Array:
    """Orthonormal directions, uniformly oriented: each is a Hit-and-Run direction."""
    frame = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            frame[i, j] = rng.standard_normal()
        for earlier in range(i):
            overlap = inner(frame[i], frame[earlier])
            for j in range(count):
                frame[i, j] -= overlap * frame[earlier, j]
        length = np.sqrt(inner(frame[i], frame[i]))
        for j in range(count):
            frame[i, j] /= length
    return frame


@kernel
def frontier_sweeps(
    columns: Array,
    response: Array,
    prior_rows: Array,
    prior_offset: Array,
    shape: float,
    rate: float,
    slopes: Array,
    offsets: Array,
    sizes: Array,
    special: Array,
    width: float,
    lines: int,
    sweeps: int,
    states: Array,
    rng: np.random.Generator,
) -> None:
    """Fill ``states`` with coefficients, log omega and logit gamma, starting from its first row.

    A sweep draws omega, gamma, the intercept (along ``special[0]``), gamma together with the
    coefficients that follow it (``special[1]``), and ``lines`` Hit-and-Run moves. Running it
    forward or backward by the toss of a coin makes it reversible.
    """
    k = len(columns)
    u, omega, logit = states[0, :k].copy(), np.exp(states[0, k]), states[0, k + 1]
    errors, rates = np.empty(len(response)), np.empty(len(response))
    multiply_transposed(columns, u, errors)
    for i in range(len(errors)):
        errors[i] = response[i] - errors[i]
    gaps, gap_rates = heights(prior_rows, prior_offset, u), np.empty(len(prior_offset))
    work = scratch(slopes, sizes)
    values, wall_rates = work[HEIGHTS, : len(offsets)], work[RATES]
    fill_heights(slopes, offsets, u, values)
    for sweep in range(sweeps * len(states)):
        frame, backward = random_frame(k, rng), rng.random() < 0.5
        for count in range(4 + lines):
            stage = 3 + lines - count if backward else count
            left, right = ((1 + np.exp(-logit)) / omega) ** 2, ((1 + np.exp(logit)) / omega) ** 2
            if stage == 0:
                below, above = _squares(errors, errors, 0.0)
                total = omega**2 * (below * left + above * right) + inner(gaps, gaps) + rate
                omega = np.sqrt(total / rng.chisquare(len(errors) + shape))
                continue
            if stage == 1:
                logit += _slice_skew(
                    errors, errors, omega, logit, 0.0, 0.0, -FAR, FAR, width, stage > 1, rng
                )
                continue
            direction = special[stage - 2] if stage < 4 else frame[stage - 4]
            multiply_transposed(columns, direction, rates)
            multiply(prior_rows, direction, gap_rates)
            precision, pull = (
                inner(gap_rates, gap_rates) / omega**2,
                -inner(gaps, gap_rates) / omega**2,
            )
            low, high = chord(slopes, sizes, direction, FAR, work)
            if stage == 3:
                at = _slice_skew(
                    errors, rates, omega, logit, precision, pull, low, high, width, stage > 1, rng
                )
                logit += at
            else:
                at = draw_on_line(errors, rates, left, right, precision, pull, low, high, rng)
            for tracked, change in ((u, direction), (gaps, gap_rates), (values, wall_rates)):
                for i in range(len(tracked)):
                    tracked[i] += at * change[i]
            for i in range(len(errors)):
                errors[i] -= at * rates[i]
        for j in range(k):
            states[sweep // sweeps, j] = u[j]
        states[sweep // sweeps, k], states[sweep // sweeps, k + 1] = np.log(omega), logit
