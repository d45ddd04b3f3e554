"""Further peaks in the variables beside the coefficients, such as a sign that is not identified.

The search ignores the walls and takes few steps, so that it is cheap. It only says where a full
search should begin.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.threads import one_blas_thread
from pymc_regularity.numerics.optimisation.densities import rises_along_axes
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.starts import Start
from pymc_regularity.numerics.optimisation.survey import OUT_OF_REACH, SHALLOW

PAIRS = 2  # of starts, on opposite sides of the initial point
ROUNDS = 2  # more would slide into a hierarchy's funnel
STEPS = 25
BEYOND = 3.0  # standard deviations by which the starts' spread exceeds the first climb
STUCK = 10.0  # log density by which a start on a saddle, or a poor peak, falls short
BETWEEN = (0.5, 0.25, 0.75)
NO_DENSITY = 1e100  # for the line search, which gives up on an infinite loss

Refit = Callable[[Array], Array]


def _climb(density: Density, x: Array, scale: Array, block: Array) -> Array:
    """A few quasi-Newton steps in one block of the variables."""
    axes = scale[:, block]

    def loss(u: Array) -> tuple[float, Array]:
        height, gradient = density(x + axes @ u)
        if np.isfinite(height) and np.isfinite(gradient).all():
            return -height, -gradient @ axes
        return NO_DENSITY, np.zeros(len(u))

    options = {"maxfun": STEPS, "maxiter": STEPS, "gtol": 0.05}
    found = minimize(loss, np.zeros(block.sum()), jac=True, method="L-BFGS-B", options=options)
    return x + axes @ found.x


def _distinct(density: Density, points: list[Array], refit: Refit) -> list[Array]:
    """Highest first, those that a valley parts from each higher one."""

    def are_apart(higher: Array, x: Array) -> bool:
        floor = density(x)[0] - SHALLOW
        return any(not density(refit(x + t * (higher - x)))[0] > floor for t in BETWEEN)

    kept: list[Array] = []
    for x in sorted(points, key=lambda point: -density(point)[0]):
        is_high = not kept or density(x)[0] > density(kept[0])[0] - OUT_OF_REACH
        if is_high and all(are_apart(higher, x) for higher in kept):
            kept.append(x)
    return kept


@one_blas_thread()
def basins_of(density: Density, initial: Array, start: Start, core: Array) -> list[Array]:
    """A point on each peak, if there are several or a better one.

    ``core`` marks the coefficients' variables. The others are scattered and climb: first with the
    coefficients held, then in turn with them.
    """
    x, scale, _ = start
    deviations = np.linalg.norm(scale, axis=1)
    spread = np.maximum(np.abs(x - initial) + BEYOND * deviations, 1.0)  # PyMC's jitter is 1
    jumps = np.random.default_rng(0).standard_normal((PAIRS, len(x))) * spread
    scattered = [initial + sign * (1 + k) * jumps[k] for k in range(PAIRS) for sign in (1, -1)]
    guesses = [np.where(core, x, guess) for guess in scattered]
    with np.errstate(all="ignore"):
        guesses += [y for y in rises_along_axes(density, x, scale) if (y != x)[~core].any()]
    refits: list[Refit] = [lambda y: y, lambda y: _climb(density, y, scale, core)]

    def climbed(points: list[Array], refit: Refit) -> list[Array]:
        points = [y for y in points if np.isfinite(density(y)[0])]
        for _ in range(ROUNDS):
            points = [_climb(density, refit(y), scale, ~core) for y in points]
        return list(map(refit, points))

    with np.errstate(all="ignore"):
        for refit in refits:
            points = climbed([x, *guesses], refit)
            # Signs and labels switch through the initial point, or a saddle that the start is on.
            best = max(points, key=lambda y: density(y)[0])
            points += climbed([np.where(core, x, 2 * mid - best) for mid in (initial, x)], refit)
            found = _distinct(density, points, refit)
            # With the coefficients held there is no funnel, so a far higher point is a better one.
            is_better = refit is refits[0] and density(found[0])[0] > density(points[0])[0] + STUCK
            if len(found) > 1 or is_better:
                return found
    return []
