"""Goods whose share or quantity leaves nothing to explain."""

import numpy as np

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.rows import residuals_of
from pymc_regularity.estimation.systems.whitening import Whitening

ROUNDING = 1e-10  # of the largest value


def _is_fitted_exactly(equations: Equations, whitening: Whitening, mix: Array) -> bool:
    """A form in levels need not be able to fit a constant."""
    x = equations.first_guess()
    design = whitening(mix @ equations.jacobian(x, equations.z))
    design = design / (np.linalg.norm(design, axis=0) + 1e-300)
    errors = whitening(residuals_of(equations, x) @ mix[:, None])
    left = errors - design @ np.linalg.lstsq(design, errors)[0]
    size = np.linalg.norm(errors) + np.linalg.norm(
        whitening.roots[:, 0] * (equations.observed @ mix)
    )
    return bool(np.linalg.norm(left) <= ROUNDING * size)


def require_varying_goods(equations: Equations, whitening: Whitening) -> None:
    """Refuse, by its column, a good that nobody buys, or whose share or quantity never changes."""
    if not (fitted := equations.good_equations):
        return
    columns = equations.named.goods
    if unbought := [name for name in columns if not equations.data[name].any()]:
        raise DataError(
            f"{unbought} are zero in every row, so the data say nothing of those goods. Leave them "
            "and their prices out, or merge them with other goods."
        )
    mixes = np.eye(len(equations.names))[fitted]
    are_shares = len(fitted) < len(columns)
    if are_shares:  # the last has no equation, and is 1 less the sum of the others
        mixes = np.vstack([mixes, mixes.sum(axis=0)])
    values = equations.observed @ mixes.T
    rounding = ROUNDING * np.abs(values).max(axis=0)
    entity = whitening.layout.entity
    for left, how in (
        (values, "is the same in every row, so the form fits"),
        (
            whitening.without_effects(values),
            f"never changes within a value of {entity!r}, so the fixed effects fit",
        ),
    ):
        if constant := [
            name
            for name, mix, is_flat in zip(columns, mixes, np.ptp(left, 0) <= rounding, strict=True)
            if is_flat and _is_fitted_exactly(equations, whitening, mix)
        ]:
            per = any(len(equations.parts[j].per) > 1 for j in fitted)
            what = "share" if are_shares else "quantity per unit of output" if per else "quantity"
            raise DataError(
                f"The {what} of {constant} {how} it exactly, and the error covariance is singular. "
                "Check whether it was filled in or computed. If it is right, leave that good out, "
                "or merge it with another."
            )
