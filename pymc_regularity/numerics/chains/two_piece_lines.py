"""Exact draws along a line of a two-piece normal regression.

Along a line the log density is piecewise quadratic and concave, so adaptive rejection (Gilks and
Wild 1992) draws from it without sorting its pieces: tangents bound it from above, a draw from that
bound is accepted or else becomes a new tangent.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import add_multiple, inner

MAX_TANGENTS = 60  # three or four are usual
MAX_ATTEMPTS = 100_000
FAR = 1e6  # standard deviations: a chord this long is open
UNDERFLOW = 40.0  # standard deviations, past which a normal density is zero in floating point


class Conditional(NamedTuple):
    """The density along a line, as a function of the distance ``t``.

    The errors there are ``errors - t * rates``, and the log prior is
    ``pull * t - precision * t ** 2 / 2``.
    """

    errors: Array
    rates: Array
    left: float  # the precision of an error that is not positive
    right: float
    precision: float
    pull: float


class Tangents(NamedTuple):
    """Tangents to the log density, in order of abscissa. The last two arrays are scratch."""

    abscissae: Array
    values: Array
    slopes: Array
    ends: Array  # where each gives way to the next
    masses: Array


@helper
def _along(line: Conditional, at: float) -> tuple[float, float, float]:
    """The log density, its slope, and the likelihood's negated curvature."""
    squares = slope = curvature = 0.0
    for i in range(len(line.errors)):
        error = line.errors[i] - at * line.rates[i]
        weight = line.left if error <= 0.0 else line.right
        squares += weight * error * error
        slope += weight * error * line.rates[i]
        curvature += weight * line.rates[i] * line.rates[i]
    value = line.pull * at - 0.5 * (squares + line.precision * at * at)
    return value, slope + line.pull - line.precision * at, curvature


@kernel
def _from_envelope(
    tangents: Tangents, count: int, low: float, high: float, rng: np.random.Generator
) -> tuple[float, float]:
    """A draw from the exponential of the tangents' lower hull, and the hull's height there.

    A piece of width ``w`` and slope ``s`` has mass ``exp(peak) (1 - exp(-|s| w)) / |s|``.
    """
    abscissae, values, slopes, ends, masses = tangents
    top = -np.inf
    for i in range(count):
        ends[i] = high
        if i < count - 1:
            gap = abscissae[i + 1] - abscissae[i]
            turn = slopes[i] - slopes[i + 1]
            cross = (values[i + 1] - values[i] - slopes[i + 1] * gap) / turn if turn > 0 else 0.0
            ends[i] = abscissae[i] + min(max(cross, 0.0), gap)
        begin = ends[i - 1] if i else low
        steep = abs(slopes[i]) + 1e-100  # the formulas have a limit at zero slope
        peak = values[i] + slopes[i] * ((ends[i] if slopes[i] > 0 else begin) - abscissae[i])
        masses[i] = peak + np.log(-np.expm1(-steep * (ends[i] - begin)) / steep)
        top = max(top, masses[i])
    total = 0.0
    for i in range(count):
        total += np.exp(masses[i] - top)
        masses[i] = total
    threshold = rng.random() * total
    i = 0
    while i < count - 1 and masses[i] <= threshold:
        i += 1
    begin = ends[i - 1] if i else low
    steep = abs(slopes[i]) + 1e-100
    depth = -np.log1p(rng.random() * np.expm1(-steep * (ends[i] - begin))) / steep
    at = ends[i] - depth if slopes[i] > 0 else begin + depth
    return at, values[i] + slopes[i] * (at - abscissae[i])


@helper
def _insert(tangents: Tangents, count: int, abscissa: float, value: float, slope: float) -> None:
    i = count
    while i and tangents.abscissae[i - 1] > abscissa:
        tangents.abscissae[i] = tangents.abscissae[i - 1]
        tangents.values[i] = tangents.values[i - 1]
        tangents.slopes[i] = tangents.slopes[i - 1]
        i -= 1
    tangents.abscissae[i] = abscissa
    tangents.values[i] = value
    tangents.slopes[i] = slope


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
    """An exact draw of ``t`` in ``[low, high]``. The first arguments are a ``Conditional``."""
    line = Conditional(errors, rates, left, right, precision, pull)
    _, slope, curvature = _along(line, 0.0)
    flattest = precision + curvature * min(left, right) / max(left, right)
    if flattest > 0:
        reach = abs(slope) / flattest + UNDERFLOW / np.sqrt(flattest)
        low = max(low, -reach)
        high = min(high, reach)
    if not high > low:
        return 0.0
    curvature += precision + 1e-200
    guess = min(max(slope / curvature, low), high)
    space = np.empty((5, MAX_TANGENTS))
    tangents = Tangents(space[0], space[1], space[2], space[3], space[4])
    for count in range(2):  # a standard deviation to each side of the guessed mode
        at = min(max(guess + (2 * count - 1) / np.sqrt(curvature), low), high)
        value, slope, _ = _along(line, at)
        _insert(tangents, count, at, value, slope)
    count = 2
    for _ in range(MAX_ATTEMPTS):
        at, ceiling = _from_envelope(tangents, count, low, high, rng)
        value, slope, _ = _along(line, at)
        if np.log(rng.random()) < value - ceiling:
            return at
        if count < MAX_TANGENTS:
            _insert(tangents, count, at, value, slope)
            count += 1
    raise FloatingPointError("The two-piece normal conditional is not finite.")


@kernel
def random_frame(count: int, rng: np.random.Generator) -> Array:
    """Orthonormal directions, uniformly oriented, by Gram-Schmidt on normal vectors."""
    frame = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            frame[i, j] = rng.standard_normal()
        for earlier in range(i):
            add_multiple(frame[i], -inner(frame[i], frame[earlier]), frame[earlier])
        length = np.sqrt(inner(frame[i], frame[i]))
        for j in range(count):
            frame[i, j] /= length
    return frame
