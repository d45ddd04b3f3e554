"""A start for coefficients together with other variables, such as scales and hyperparameters.

Their joint mode is no guide: in a hierarchy the density grows without bound as the spread goes to
zero. So the two blocks are found in turn, and the others are fitted to a rough *draw* of the
coefficients, which keeps them out of that funnel.
"""

from collections.abc import Sequence

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.densities import density_peaks, past_kinks
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.starts import Start, scattered_point, start_near
from pymc_regularity.numerics.optimisation.survey import mass_elsewhere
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


def start_in_blocks(
    density: Density, domain: Domain, guesses: Sequence[Array], scale: Array, core: Array
) -> tuple[Start, float]:
    """A start for all the variables, and the approximate share of the mass on other peaks.

    ``core`` marks the coefficients' variables. ``guesses`` and ``scale`` are where, and in what
    metric, the search begins.
    """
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
    return Start(x, scale, known), mass_elsewhere(conditional, peaks)
