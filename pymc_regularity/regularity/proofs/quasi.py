"""What a proof of quasi-curvature needs beyond the bordered Hessian.

That test looks across the gradient, so it says nothing where the gradient vanishes: a U shape
passes it. It is sufficient if the gradient vanishes nowhere (Otani 1983). It also is if the
function is monotone in every variable, since almost every upper level set is then connected and
locally convex, so convex.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.numerics.provers.matrices import HOLDS, ROUNDING
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.conditions.shaped import ShapedFunction
from pymc_regularity.regularity.conditions.theory import RISING, Monotone, Quasi
from pymc_regularity.regularity.proofs.choice import deciders_on
from pymc_regularity.regularity.proofs.everywhere import sufficient_restrictions
from pymc_regularity.regularity.proofs.provers import Prover
from pymc_regularity.regularity.regions.shapes import Orthant, PointSet, Shape

NO_GRADIENT = "the gradient may vanish, which only monotonicity rules out"
CLEARLY = 1e3 * ROUNDING  # a unit-free slope or dip that is no rounding
CHORDS = 512


def _slope_deciders(
    function: ShapedFunction, condition: Quasi, shape: Shape, signs: Array
) -> Sequence[Decider] | None:
    """That each slope times its entry of ``signs`` is not negative; None if nothing decides it."""
    monotone = Monotone("slopes", condition.block, tuple(signs.tolist()))
    if isinstance(shape, Orthant):
        return sufficient_restrictions(function, monotone, shape)
    return deciders_on(function, monotone, shape)


def _at_points(function: ShapedFunction, condition: Quasi, points: Array, betas: Array) -> Array:
    site = Site(function, points)
    slopes = Monotone("slopes", condition.block, RISING)
    parts = chunks(len(betas), len(points) * len(function.variables))
    margins = (function.margins_of(slopes, Jet(site, betas[part])) for part in parts)
    return np.concatenate([(np.abs(m).max(axis=2) > CLEARLY).all(axis=1) for m in margins])


def has_its_gradient(
    function: ShapedFunction, condition: Quasi, shape: Shape, betas: Array
) -> tuple[Array, bool]:
    """For each draw, whether the bordered test is sufficient; and whether that is proved."""
    if isinstance(shape, PointSet):
        return _at_points(function, condition, shape.points, betas), True
    axes = np.eye(len(function.block_positions[condition.block]), dtype=int)
    monotone = np.zeros((len(axes), len(betas)), dtype=bool)
    tested = []
    # The sign that theory expects comes first, and mostly leaves no draw for the other.
    for sign, j in product((-condition.sign, condition.sign), range(len(axes))):
        open_draws = np.flatnonzero(~monotone[j])
        if not len(open_draws):
            continue
        if (deciders := _slope_deciders(function, condition, shape, sign * axes[j])) is not None:
            verdicts = [decider.verdicts(betas[open_draws]) for decider in deciders]
            monotone[j, open_draws] = np.all(np.equal(verdicts, HOLDS), axis=0)
            tested.append((j, deciders))
    enough = np.asarray(monotone.all(axis=0))
    for j, deciders in tested:
        provers = [decider for decider in deciders if isinstance(decider, Prover)]
        for draw in np.flatnonzero(monotone[j] & ~enough) if provers else ():
            enough[draw] = all(p.search(betas[draw], -CLEARLY)[0] == HOLDS for p in provers)
    return enough, all(decider.exact for _, deciders in tested for decider in deciders)


def broken_chords(
    function: ShapedFunction, condition: Quasi, shape: Shape, betas: Array
) -> tuple[Array, Array]:
    """The definition itself: whether a chord's midpoint is past both its ends, by draw and chord.

    The midpoints come with it. A chord's ends differ only in the condition's block.
    """
    rng = np.random.default_rng(0)
    first, other = rng.choice(shape.spread(), (2, CHORDS))
    block = function.block_positions[condition.block]
    last = first.copy()
    last[:, block] = other[:, block]
    middle = (first + last) / 2
    inside = shape.covers(last) & shape.covers(middle)
    if not inside.any():
        return np.zeros((len(betas), 0), dtype=bool), middle[:0]
    start, end, between = (
        condition.sign * Jet(Site(function, z[inside]), betas).value for z in (first, last, middle)
    )
    rounding = CLEARLY * (np.abs(between) + function.in_logs)
    return between > np.maximum(start, end) + rounding, middle[inside]
