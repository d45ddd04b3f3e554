"""How much of a density's mass lies away from its highest peak."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.peaks import SAME_PEAK, Density, Peak
from pymc_regularity.numerics.optimisation.projection import INTERIOR_MARGINS, Projector
from pymc_regularity.numerics.optimisation.starts import centre_of_mass

# The approximation of a peak's mass can be off by a factor of ten, so this is well under 1%.
REAL_MASS = 1e-3
OUT_OF_REACH = 60.0  # log units under the best peak, which no difference in width makes up
PATH_HALVINGS = 5  # halvings of a path between two peaks
REPROJECTIONS = 6  # each about halves an overshoot
SHALLOW = 2.0  # a dip in log density between two peaks that chains cross freely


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
        density(peak.point)[0] + np.linalg.slogdet(centre_of_mass(density, peak)[1])[1]
        for peak in (peaks[0], *rivals)
    ]
    share = float(softmax(masses)[1:].sum())
    return share if share > REAL_MASS else 0.0
