"""How much of a density's mass lies away from its highest peak."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress, islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.peaks import SAME_PEAK, Density, Peak
from pymc_regularity.numerics.optimisation.pressure import pushes_at
from pymc_regularity.numerics.optimisation.projection import INTERIOR_MARGINS, Projector
from pymc_regularity.numerics.optimisation.starts import PLAUSIBLE, Start, centre_of_mass
from pymc_regularity.numerics.walls.domain import Domain

# The approximation of a peak's mass can be off by a factor of ten, so this is well under 1%.
REAL_MASS = 1e-3
OUT_OF_REACH = 60.0  # log units under the best peak, which no difference in width makes up
PATH_HALVINGS = 5  # halvings of a path between two peaks
REPROJECTIONS = 6  # each about halves an overshoot
SHALLOW = 2.0  # a dip in log density between two peaks that chains cross freely
MOST_PLACES = 4  # each takes a chain of its own in tuning
PROBES, MOST_TRIES = 200, 1_000  # regular points that look for other pieces; draws to find them
NONE_REGULAR = 4.0  # standard deviations from the free peak, at which no draw would be regular
FEWEST_UNSEEN = 2  # of the probes; one alone may lie in a corner
HUBS = 8  # of the probes, from which the rest are looked for
NEIGHBOURS = 4  # of a probe that no hub sees
LOOKS, LOOKS_AT_HUB = 3, 15  # points of a line; a gap missed on the way to a hub would hide a piece
LOOKS_AT_LINK = 127  # a link crosses where two pieces are nearest, so the gap there is narrow
FAR_OUT = (1e3, 1e4)  # standard deviations, between which a tail's power is measured
HEAVY = (1.2, 3.5)  # powers: under these the density is improper, and over them trajectories cope


class Place(NamedTuple):
    """Where a share of the mass lies: a regular point there, and a normal approximation."""

    share: float
    point: Array
    centre: Array
    scale: Array
    is_joined: bool = False  # whether it is only round a corner from the start


class Survey(NamedTuple):
    """What the search for a start found besides it."""

    places: tuple[Place, ...] = ()  # none if there is one; else the start's comes first
    moved: float = 0.0  # about how many standard deviations the conditions moved the peak
    heavy: tuple[int, ...] = ()  # the variables with tails like a Cauchy's

    @property
    def mass_elsewhere(self) -> float:
        """The approximate share of the mass that no path joins to the start."""
        return float(sum(place.share for place in self.places[1:] if not place.is_joined))


def warn_of_other_peaks(share: float) -> None:
    """Warn that other peaks hold this share of the posterior's mass, unless it is zero."""
    if share:
        warn(other_peaks_in_words(share), SamplerWarning)


def other_peaks_in_words(share: float) -> str:
    """The message that other peaks hold this share of the posterior's mass."""
    return (
        f"The posterior has another peak, with roughly {min(99, 100 * share):.2g}% of its mass, so "
        "one estimate and interval may describe it badly. Chains try to jump between the peaks, "
        "and the summary says if they did. Causes are a theory or a form that fits badly, a "
        "parameter that is not identified, and conditions that part the coefficients into pieces."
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


def heaviest(places: Sequence[Place]) -> tuple[Place, ...]:
    """The first, and the heaviest few of the rest; none if the rest hold under ``REAL_MASS``."""
    rivals = sorted((p for p in places[1:] if p.share > REAL_MASS), key=lambda p: -p.share)
    return (places[0], *rivals[: MOST_PLACES - 1]) if rivals else ()


def peak_places(density: Density, peaks: Sequence[Peak]) -> tuple[Place, ...]:
    """Of peaks with a valley between them. A peak's mass is its height times its volume."""
    apart = [peaks[0]]
    for peak in peaks[1:]:
        is_near = peak.height > peaks[0].height - OUT_OF_REACH
        if is_near and all(_is_apart(density, higher, peak) for higher in apart):
            apart.append(peak)
    if len(apart) == 1:
        return ()
    shapes = [centre_of_mass(density, peak) for peak in apart]
    pairs = list(zip(apart, shapes, strict=True))
    shares = softmax([density(p.point)[0] + np.linalg.slogdet(s)[1] for p, (_, s) in pairs])
    return heaviest(
        [Place(float(s), p.point, *shape) for s, (p, shape) in zip(shares, pairs, strict=True)]
    )


def is_straight_path(
    density: Density, domain: Domain, a: Array, b: Array, looks: int = LOOKS
) -> bool:
    """Whether the line between two points stays regular, and crosses no valley."""
    between = a + np.linspace(0, 1, looks + 2)[1:-1, None] * (b - a)
    floor = min(density(a)[0], density(b)[0]) - SHALLOW
    return density(between[looks // 2])[0] > floor and bool(domain.contains_each(between).all())


def _unseen_from(
    hub: Array, points: list[Array], sees: Callable[..., bool], looks: int = LOOKS_AT_HUB
) -> list[Array]:
    """The points that neither ``hub`` sees, nor a few of those that it does."""
    hubs = [hub]
    for count in range(HUBS):
        if count == len(hubs) or len(points) < FEWEST_UNSEEN:
            break
        seen = [sees(hubs[count], x, looks) for x in points]
        candidates = islice(compress(points, seen), HUBS - len(hubs))
        hubs += [x for x in candidates if sees(hubs[count], x, LOOKS_AT_HUB)]
        points = list(compress(points, np.logical_not(seen)))
    return points


def _are_linked(
    points: list[Array], seen: list[Array], scale: Array, sees: Callable[..., bool]
) -> bool:
    """Whether short lines between neighbours lead from ``seen`` to all but one of ``points``."""
    whiten = np.linalg.inv(scale).T
    seen = seen[:]
    left: list[Array] = []
    for x in points:
        distances = np.linalg.norm((seen - x) @ whiten, axis=1)
        is_linked = any(sees(seen[j], x, LOOKS_AT_LINK) for j in distances.argsort()[:NEIGHBOURS])
        (seen if is_linked else left).append(x)
        if len(left) >= FEWEST_UNSEEN:
            return False
    return True


def _other_piece(
    density: Density, peak: Peak, start: Start, rivals: Sequence[Place]
) -> Place | None:
    """Of a domain that is not convex, and may be in pieces that have no high peak of their own.

    Draws from the density's normal approximation that are regular stand for the posterior. Those
    that no few straight lines join to the start, or to a rival peak, are on other pieces.
    """
    domain = peak.projector.domain
    if domain.is_convex:
        return None
    height, gradient = density(peak.point)
    pull = gradient @ peak.scale
    if not np.linalg.norm(pull) < NONE_REGULAR:
        return None
    centre = peak.point + peak.scale @ pull
    noise = np.random.default_rng(0).standard_normal((MOST_TRIES, len(pull)))
    floor = height - PLAUSIBLE * len(pull)
    probes: list[Array] = []
    for draws in np.split(centre + noise @ peak.scale.T, MOST_TRIES // PROBES):
        regular = domain.contains_each(draws)
        if regular.all():  # the walls are out of reach
            return None
        probes += [x for x in draws[regular] if density(x)[0] > floor]
        if len(probes) >= PROBES / 2:
            break
    sees = partial(is_straight_path, density, domain)
    if len(_unseen_from(start.point, probes, sees, LOOKS)) < FEWEST_UNSEEN:
        return None
    # Look closer, or probes that were seen across a narrow gap would link its two sides.
    unseen = _unseen_from(start.point, probes, sees)
    seen = [start.point, *(x for x in probes if not any(x is y for y in unseen))]
    for rival in rivals:
        unseen = _unseen_from(rival.point, unseen, sees)
    if len(unseen) < FEWEST_UNSEEN:
        return None
    highest = max(unseen, key=lambda x: density(x)[0])
    is_joined = _are_linked(unseen, seen, peak.scale, sees)
    return Place(len(unseen) / (1 + len(probes)), highest, centre, peak.scale, is_joined)


def with_pieces(
    places: tuple[Place, ...], density: Density, peak: Peak, start: Start
) -> tuple[Place, ...]:
    """The places of the peaks, and that of any mass near the highest which none of them sees."""
    with np.errstate(all="ignore"):
        piece = _other_piece(density, peak, start, places[1:])
    if piece is None:
        return places
    own, *rivals = places or [Place(1.0, start.point, start.point, start.scale)]
    taken = own.share * piece.share
    return heaviest([own._replace(share=own.share - taken), *rivals, piece._replace(share=taken)])


def survey(density: Density, peaks: Sequence[Peak], start: Start) -> Survey:
    """Of the peaks that a search found, highest first, and a start near the first."""
    x, _, scale, projector, _ = peaks[0]
    with np.errstate(all="ignore"):
        places = peak_places(density, peaks)
    pushes = pushes_at(x, scale, density(x)[1] @ scale, projector.known)
    moved = float(np.linalg.norm(sum(push.force for push in pushes)))
    return Survey(with_pieces(places, density, peaks[0], start), moved)


def heavy_tails(density: Density, start: Start) -> tuple[int, ...]:
    """The variables in which the density falls as a low power of the distance."""

    def is_heavy(step: Array) -> bool:
        near, far = (density(start.point + distance * step)[0] for distance in FAR_OUT)
        return bool(HEAVY[0] < (near - far) / np.log(FAR_OUT[1] / FAR_OUT[0]) < HEAVY[1])

    steps = np.diag(np.linalg.norm(start.scale, axis=1))
    with np.errstate(all="ignore"):
        return tuple(j for j, step in enumerate(steps) if is_heavy(step) or is_heavy(-step))
