"""Where and in what metric chains should start, and how much mass they may miss.

A density ``exp(-g w)`` on ``w > 0`` has its mean and its variance where and as a Laplace
approximation of ``w exp(-g w)`` puts them. So the walls that a density presses against are allowed
for by adding their log determinants, a barrier, to a normal approximation at the peak.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.conic import nearest_inside
from pymc_regularity.numerics.optimisation.peaks import SAME_PEAK, Density, Peak
from pymc_regularity.numerics.optimisation.projection import INTERIOR_MARGINS, Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.working_set import WorkingSet

BARRIER_STEPS = 300  # damped Newton steps, each of which gains a fixed amount
CENTRED = 0.1  # Newton decrement
# The approximation of a peak's mass can be off by a factor of ten, so this is well under 1%.
REAL_MASS = 1e-3
OUT_OF_REACH = 60.0  # log units under the best peak, which no difference in width makes up
PATH_HALVINGS = 5  # halvings of a path between two peaks
REPROJECTIONS = 6  # each about halves an overshoot
SHALLOW = 2.0  # a dip in log density between two peaks that chains cross freely
PLAUSIBLE = 5.0  # log density under the start's, per dimension: ten times a typical draw's


class Start(NamedTuple):
    """Where chains begin: a regular point, a metric, and the walls known to be near."""

    point: Array
    scale: Array  # a square root of the guessed covariance
    known: WorkingSet


def _barrier(walls: list[Wall], u: Array) -> tuple[Array, Array]:
    """The gradient and the negated Hessian of the walls' summed log determinants.

    With ``M = L L'`` and ``S_j = L ** -1 F_j L' ** -1``, they are ``tr S_j`` and ``tr S_j S_k``.
    """
    gradient = np.zeros(len(u))
    hessian = np.zeros((len(u), len(u)))
    for wall in walls:
        whiten = np.linalg.inv(np.linalg.cholesky(wall.at(u)))
        slopes = whiten @ wall.matrices[1:] @ whiten.T
        gradient += np.trace(slopes, axis1=1, axis2=2)
        flat = slopes.reshape(len(u), -1)
        hessian += flat @ flat.T
    return gradient, hessian


def _centre(density: Density, peak: Peak) -> tuple[Array, Array]:
    """The mean and the root covariance of the approximation above."""
    pull = density(peak.point)[1] @ peak.scale
    walls = [cut.wall for cut in peak.projector.binding.linearized(peak.point, peak.scale)]
    u = np.zeros(len(pull))
    precision = np.eye(len(u))
    found = (nearest_inside(walls, u, margin) for margin in INTERIOR_MARGINS)
    inside = next(filter(None, found), None) if walls else None
    if inside is not None:
        u = inside.point
        for _ in range(BARRIER_STEPS):
            try:
                gradient, hessian = _barrier(walls, u)
            except np.linalg.LinAlgError:
                break
            precision = np.eye(len(u)) + hessian
            step = np.linalg.solve(precision, pull - u + gradient)
            decrement = np.sqrt(step @ precision @ step)
            if decrement < CENTRED:
                break
            u = u + step / (1 + decrement)
    narrowed = peak.scale @ np.linalg.inv(np.linalg.cholesky(precision)).T
    return peak.point + peak.scale @ u, narrowed


def start_near(density: Density, peak: Peak) -> Start:
    """An interior start, whose metric allows for the walls that the density presses against."""
    projector = peak.projector.copy()
    centre, scale = _centre(density, peak)
    point = projector.project(centre, scale, INTERIOR_MARGINS[0])
    if point is None or not np.isfinite(density(point)[0]):
        point = projector.interior(peak.point, peak.scale)
    return Start(point if np.isfinite(density(point)[0]) else peak.point, scale, projector.known)


def scattered_point(
    density: Density, domain: Domain, start: Start, rng: np.random.Generator
) -> Array:
    """A random regular point about a standard deviation from the start."""
    floor = density(start.point)[0] - PLAUSIBLE * len(start.point)
    for shrink in 0.85 ** np.arange(100):
        x = start.point + shrink * start.scale @ rng.standard_normal(len(start.point))
        if density(x)[0] > floor and domain.contains(x):
            return x
    return start.point.copy()


def warn_of_other_peaks(share: float) -> None:
    """Warn that other peaks hold this share of the posterior's mass, unless it is zero."""
    if share:
        warn(other_peaks_in_words(share), SamplerWarning)


def other_peaks_in_words(share: float) -> str:
    """The message that other peaks hold this share of the posterior's mass."""
    return (
        f"The posterior has another peak, with roughly {min(99, 100 * share):.2g}% of its "
        "mass. The chains "
        "start at the highest, and may never visit the other. This happens when the theory or the "
        "form fits badly: test the theory, and try a smaller region."
    )


def _nearest_regular(best: Peak, target: Array) -> Array | None:
    """A curved wall's tangent can overshoot far, so each projection starts from the last."""
    projector = Projector(best.projector.domain)
    found = None
    for _ in range(REPROJECTIONS):
        nearer = projector.project(target, best.scale, INTERIOR_MARGINS[1], start=found)
        if nearer is None:
            break
        found = nearer
    return found


def _are_joined(
    density: Density, best: Peak, ends: tuple[Array, Array], floor: float, depth: int
) -> bool:
    """Whether a path inside the domain stays above ``floor``. Its midpoints move as needed."""

    def distance(a: Array, b: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(best.scale, a - b)))

    first, last = ends
    between = [first + t * (last - first) for t in np.linspace(0.1, 0.9, 9)]
    if not all(density(x)[0] > floor for x in between):
        return False
    length = distance(first, last)
    if length < SAME_PEAK or all(map(best.projector.domain.contains, between)):
        return True
    # A little to one side, in case the midpoint is as far from the domain every way
    aside = best.scale @ np.random.default_rng(0).standard_normal(len(first))
    step = np.linalg.solve(best.scale, last - first) / length
    aside -= (last - first) / length * (step @ np.linalg.solve(best.scale, aside))
    middle = between[4] + 0.1 * length * aside / max(distance(aside, 0 * aside), 1e-9)
    inside = _nearest_regular(best, middle) if depth else None
    if inside is None or max(distance(inside, first), distance(inside, last)) > 0.9 * length:
        return False
    return all(_are_joined(density, best, (end, inside), floor, depth - 1) for end in ends)


def _is_apart(density: Density, best: Peak, other: Peak) -> bool:
    floor = min(density(best.point)[0], density(other.point)[0]) - SHALLOW
    return not _are_joined(density, best, (best.point, other.point), floor, PATH_HALVINGS)


def mass_elsewhere(density: Density, peaks: Sequence[Peak]) -> float:
    """The approximate share of the mass on peaks that chains at the first may not reach.

    Zero if that is under ``REAL_MASS``. A peak's mass is its height times its metric's volume.
    """
    near = [peak for peak in peaks[1:] if peak.height > peaks[0].height - OUT_OF_REACH]
    rivals = [peak for peak in near if _is_apart(density, peaks[0], peak)]
    if not rivals:
        return 0.0
    masses = [
        density(peak.point)[0] + np.linalg.slogdet(_centre(density, peak)[1])[1]
        for peak in (peaks[0], *rivals)
    ]
    share = float(softmax(masses)[1:].sum())
    return share if share > REAL_MASS else 0.0
