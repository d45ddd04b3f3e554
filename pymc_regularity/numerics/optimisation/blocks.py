"""A start for coefficients together with other variables, such as scales and hyperparameters.

Their joint mode is no guide: in a hierarchy the density grows without bound as the spread goes to
zero. So the two blocks are found in turn, and the others are fitted to a rough *draw* of the
coefficients, which keeps them out of that funnel.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import softmax

from pymc_regularity.base.errors import InfeasibleError, LimitError
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.basins import basins_of
from pymc_regularity.numerics.optimisation.densities import density_peaks, past_kinks
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.starts import Start, scattered_point, start_near
from pymc_regularity.numerics.optimisation.survey import (
    Place,
    Survey,
    heaviest,
    heavy_tails,
    survey,
)
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import AffineMap, Preimage

ROUNDS = 2
SCATTERED_STARTS = 2


def _given_the_rest(
    density: Density, domain: Domain, x: Array, free: Array
) -> tuple[Density, Domain]:
    if free.all():
        return density, domain
    embed = AffineMap(np.where(free, 0.0, x), np.eye(len(x))[:, free])

    def conditional(part: Array) -> tuple[float, Array]:
        height, gradient = density(embed(part))
        return height, gradient[free]

    return conditional, Preimage(domain, embed)


def _settle(
    density: Density, domain: Domain, guesses: Sequence[Array], scale: Array, core: Array
) -> tuple[Start, Survey]:
    """From one guess at the other variables."""
    x = guesses[0].copy()
    scale = scale.copy()
    rng = np.random.default_rng(0)
    for remaining in range(0 if core.all() else ROUNDS, -1, -1):
        conditional, inside = _given_the_rest(density, domain, x, core)
        starts = [x[core], *(guess[core] for guess in guesses[1:] if not remaining)]
        scattered = 0 if remaining else SCATTERED_STARTS
        peaks = density_peaks(
            conditional, starts, scale[np.ix_(core, core)], Projector(inside), scattered
        )
        peaks = [p._replace(scale=past_kinks(conditional, p.point, p.scale)) for p in peaks]
        start = start_near(conditional, peaks[0])
        scale[np.ix_(core, core)] = start.scale
        x[core] = scattered_point(conditional, inside, start, rng) if remaining else start.point
        if remaining:
            others, inside = _given_the_rest(density, domain, x, ~core)
            [peak] = density_peaks(others, [x[~core]], np.eye(np.sum(~core)), Projector(inside))
            x[~core] = peak.point
            scale[np.ix_(~core, ~core)] = past_kinks(others, peak.point, peak.scale)
    known = start.known.through(np.eye(len(x))[core], domain)
    found = survey(conditional, peaks, start)

    def with_the_rest(place: Place) -> Place:
        point, centre, whole = x.copy(), x.copy(), scale.copy()
        point[core], centre[core] = place.point, place.centre
        whole[np.ix_(core, core)] = place.scale
        return place._replace(point=point, centre=centre, scale=whole)

    return Start(x, scale, known), found._replace(places=tuple(map(with_the_rest, found.places)))


def _joined(density: Density, settled: list[tuple[Start, Survey]]) -> tuple[Start, Survey]:
    """The heaviest start, with the places of all. Its mass is its height times its volume."""
    masses = [density(s.point)[0] + np.linalg.slogdet(s.scale)[1] for s, _ in settled]
    shares = softmax(masses)
    order = np.argsort(-shares)
    places: list[Place] = []
    for j in order:
        (x, scale, _), found = settled[j]
        gaps = (np.linalg.solve(p.scale, x - p.centre) for p in places)
        if all(np.mean(gap**2) > 1 for gap in gaps):  # the walls may have merged two basins
            own = found.places or (Place(1.0, x, x, scale),)
            places += [p._replace(share=float(shares[j]) * p.share, is_joined=False) for p in own]
    start, found = settled[order[0]]
    return start, found._replace(places=heaviest(places))


def start_in_blocks(
    density: Density, domain: Domain, guesses: Sequence[Array], scale: Array, core: Array
) -> tuple[Start, Survey]:
    """A start for all the variables, and where else their mass lies.

    ``core`` marks the coefficients' variables. ``guesses`` and ``scale`` are where, and in what
    metric, the search begins.
    """
    start, found = _settle(density, domain, guesses, scale, core)
    settled = []
    for guess in [] if core.all() else basins_of(density, guesses[0], start, core):
        with suppress(InfeasibleError, LimitError):
            settled.append(_settle(density, domain, [guess], start.scale, core))
    if settled:
        start, found = _joined(density, settled)
    return start, found._replace(heavy=heavy_tails(density, start))
