"""The density of normal errors under a ``Whitening``, on arrays and on graphs.

Squared distances are taken by their size. Rounding gives a singular covariance an indefinite
inverse, and a negative distance would make the least likely point the likeliest.
"""

from collections.abc import Callable
from math import lgamma
from types import ModuleType

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.systems.rows import compress
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.linear.stacks import triangular_factor

IN_CACHE = 8  # times smaller than usual, a chunk stays in the processor's cache


def joint_log_density(
    whitening: Whitening, errors: Graph, unit: Array, covariance: Graph | None = None
) -> Graph:
    """With the effects integrated out; and the covariance too, unless it is given.

    ``unit`` brings the residuals' cross-products near the identity, so determinants stay in range.
    """
    library = whitening.library
    freedom = whitening.freedom
    whitened = whitening(errors @ unit.T)
    scatter = whitened.T @ whitened
    volume = len(unit) * whitening.log_volume() + freedom * np.linalg.slogdet(unit)[1]
    if covariance is None:
        return volume - freedom / 2 * library.log(library.linalg.det(scatter))
    covariance = unit @ covariance @ unit.T
    spread = library.log(library.linalg.det(covariance)) + len(unit) * np.log(2 * np.pi)
    return volume - freedom / 2 * spread - abs((library.linalg.inv(covariance) * scatter).sum()) / 2


def row_log_densities(
    whitening: Whitening, errors: Graph, unit: Array, covariance: Graph | None = None
) -> Graph:
    """Of each row given all the others, which is what leave-one-out cross-validation needs.

    A row differs from what the others predict by ``(P E)_t / P_tt``, with variance in proportion to
    ``1 / P_tt`` (Buerkner, Gabry and Vehtari 2021). With the covariance integrated out, its density
    is a multivariate t, whose scatter is that of the other rows. Independent rows with no effects
    may have a leading axis of draws.
    """
    library = whitening.library
    freedom = whitening.freedom
    equations = len(unit)
    whitened = whitening(errors @ unit.T)
    diagonal = whitening.precision_diagonal()
    surprises = whitening.times_precision(whitened) / library.sqrt(diagonal)
    scatter = library.swapaxes(whitened, -1, -2) @ whitened
    scatter = scatter if covariance is None else unit @ covariance @ unit.T
    distance = abs(((surprises @ library.linalg.inv(scatter)) * surprises).sum(axis=-1))
    shared = equations / 2 * library.log(diagonal[:, 0]) + np.linalg.slogdet(unit)[1]
    shared = shared - library.log(library.linalg.det(scatter))[..., None] / 2
    if covariance is not None:
        return shared - equations / 2 * np.log(2 * np.pi) - distance / 2
    return shared + _log_t(library, distance, freedom, equations)


def _log_t(library: ModuleType, distance: Graph, freedom: int, equations: int) -> Graph:
    """The t density, less its scatter's part, at a squared ``distance`` in that of all the rows."""
    constant = (
        lgamma(freedom / 2) - lgamma((freedom - equations) / 2) - equations / 2 * np.log(np.pi)
    )
    return constant + (freedom - 1) / 2 * library.log1p(-distance)


def mixed_row_log_densities(
    whitening: Whitening,
    features: Array,
    observed: Array,
    mixes: Callable[[Array], Array],
    betas: Array,
) -> Array:
    """``row_log_densities`` for many draws, whose fitted values are ``features @ mixes(betas)``.

    Each draw's scatter comes from a few rotated rows, and is taken out of its mixes. That leaves
    one product with all the rows.
    """
    rows, equations = observed.shape
    whitened = whitening(np.hstack([features, observed]))
    rotated = compress(whitened)
    diagonal = whitening.precision_diagonal()
    surprises = (whitening.times_precision(whitened) / np.sqrt(diagonal)).T.copy()
    of_rows = equations / 2 * np.log(diagonal[:, 0])
    values = np.empty((len(betas), rows))
    for part in chunks(len(betas), IN_CACHE * equations * (rows + len(surprises))):
        to_fit = mixes(betas[part])
        to_errors = np.concatenate([-to_fit, np.tile(np.eye(equations), (len(to_fit), 1, 1))], 1)
        roots = triangular_factor(rotated @ to_errors)
        standardized = np.swapaxes(to_errors @ np.linalg.inv(roots), 1, 2)
        errors = (standardized.reshape(-1, len(surprises)) @ surprises).reshape(-1, equations, rows)
        distance = np.einsum("dar,dar->dr", errors, errors)
        volumes = np.log(np.abs(np.diagonal(roots, axis1=1, axis2=2))).sum(axis=1, keepdims=True)
        values[part] = _log_t(np, distance, whitening.freedom, equations) + of_rows - volumes
    return values
