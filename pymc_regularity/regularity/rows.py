"""At which rows one estimate is irregular."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.regularity.conditions.shaped import Requirement, ShapedFunction


def irregular_rows(
    form: ShapedFunction,
    conditions: Sequence[Requirement],
    z: Array,
    beta: Array,
    adjust: Callable[[Jet, slice], Jet] = lambda jet, rows: jet,
) -> Array:
    """A mask of the rows of ``z`` at which some condition fails.

    ``adjust`` may change the function at each block of rows.
    """
    failing = np.zeros(len(z), dtype=bool)
    for rows in chunks(len(z), len(form.variables) ** 2):
        jet = adjust(Jet(Site(form, z[rows]), beta[None]), rows)
        for condition in conditions:
            failing[rows] |= ~np.all(form.margins_of(condition, jet)[0] >= 0, axis=1)
    return failing
