"""The density of normal errors under a ``Whitening``, on arrays and on graphs.

Squared distances are taken by their size. Rounding gives a singular covariance an indefinite
inverse, and a negative distance would make the least likely point the likeliest.
"""

from math import lgamma

import numpy as np

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.systems.whitening import Whitening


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
    constant = (
        lgamma(freedom / 2) - lgamma((freedom - equations) / 2) - equations / 2 * np.log(np.pi)
    )
    return shared + constant + (freedom - 1) / 2 * library.log1p(-distance)
