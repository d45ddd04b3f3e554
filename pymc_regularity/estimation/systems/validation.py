"""What data must offer before a system's likelihood has a maximum."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from pymc_regularity.base.columns import collinear_names
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.short_series import ShortSeries
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.likelihoods.regression import Regression


def spreads_of(equations: Equations) -> Array:
    """The size of each equation's observations."""
    return np.sqrt((equations.observed**2).mean(axis=0)) + 1e-300


def require_room_for_effects(whitening: Whitening) -> None:
    """Fixed effects need some entities with several rows."""
    layout = whitening.layout
    if whitening.effects and layout.entities == layout.rows:
        raise DataError(
            f"Every value of {layout.entity!r} has one row, so fixed effects would fit the "
            "data exactly. Name the column that groups the rows, or leave out effects=."
        )


def _freedom_needed(equations: Equations, jacobian: Callable[[Array, Array], Array]) -> int:
    """A row for each regressor of a mix of the equations, and one for each equation."""
    rng = np.random.default_rng(0)
    function = equations.function
    count = function.n_coefficients
    size = len(equations.names)
    beta = function.initial_coefficients() + rng.uniform(0.01, 0.1, count)
    z = rng.uniform(0.3, 3, (count + 5, len(function.variables)))
    return int(np.linalg.matrix_rank(rng.uniform(1, 2, size) @ jacobian(beta, z))) + size


def short_series_of(equations: Equations, whitening: Whitening) -> ShortSeries | None:
    """None if the rows are enough to bound the likelihood."""
    lacking = _freedom_needed(equations, equations.jacobian) - whitening.freedom
    if lacking <= 0:
        return None
    return ShortSeries(equations, whitening, whitening.layout.rows + lacking)


def require_enough_rows(equations: Equations, whitening: Whitening, instruments: int = 0) -> None:
    """If a mix of the equations' linear approximation can be fitted exactly, there is no peak."""
    count = equations.function.n_coefficients
    size = len(equations.names)
    needed = _freedom_needed(equations, equations.approximate_jacobian) + instruments
    rows = whitening.layout.rows
    if whitening.freedom < needed:
        effects = (
            f", beside {rows - whitening.freedom} for the fixed effects"
            if whitening.effects
            else ""
        )
        stages = f" and {instruments} instruments" if instruments else ""
        raise DataError(
            f"Too few rows: {size} equations with these {count} coefficients{stages} need at least "
            f"{needed} rows{effects}, and the data have {rows}. Add rows, or use a form with fewer "
            "coefficients."
        )


def require_identified(equations: Equations, whitening: Whitening, regression: Regression) -> None:
    """Refuse regressors that are collinear, and say which."""
    function = equations.function
    design = regression.design / spreads_of(equations)[:, None]
    involved = collinear_names(
        design.reshape(-1, function.n_coefficients), function.coefficient_names
    )
    if not involved:
        return
    layout = whitening.layout
    if whitening.effects:
        pairs = zip(function.variables, equations.z.T, strict=True)
        if absorbed := [name for name, values in pairs if not layout.varies_within(values)]:
            raise DataError(
                f"{absorbed} never change within a value of {layout.entity!r}, so the fixed "
                f"effects absorb them, and the data cannot tell {involved} apart. Leave those "
                "columns out, fix their coefficients with form.restrict, or leave out effects=."
            )
    if whitening.periods is not None:
        firsts = np.unique(whitening.periods.codes, return_index=True)[1]
        is_common = (equations.z == equations.z[firsts[whitening.periods.codes]]).all(axis=0)
        common = f"{list(compress(function.variables, is_common))} are the same for all entities"
        cause = (
            f"{common} in a period" if is_common.any() else "Some regressors change only in step"
        )
        raise DataError(
            f"{cause}, so the effects of {layout.time!r} and {layout.entity!r} absorb them, or "
            f"they are collinear: the data cannot tell {involved} apart. Leave such columns out, "
            "fix their coefficients with form.restrict, or use effects='fixed'."
        )
    within = " within entities" if whitening.effects else ""
    raise DataError(
        f"The regressors of {involved} are collinear{within}, so the data cannot tell those "
        "coefficients apart. Drop a constant or repeated column, or fix some of them with "
        "form.restrict."
    )


def require_noise(equations: Equations, regression: Regression, x: Array) -> None:
    """Neither one equation alone nor a mix of them may be fitted exactly."""
    spreads = spreads_of(equations)
    relative = regression.covariance(x) / np.outer(spreads, spreads)
    singular = np.linalg.eigvalsh(relative)[0] <= 1e-20 + 1e-14 * np.trace(relative)
    exact = equations.names if singular else []
    for j, name in enumerate(equations.names):
        design = regression.design[:, j]
        response = regression.response[:, j]
        rounding = 1e-11 * spreads[j] * np.sqrt(regression.rows)
        if np.linalg.norm(response[~design.any(axis=1)]) >= rounding:
            continue  # nothing fits the rotated rows that have no regressors
        design = design / (np.linalg.norm(design, axis=0) + 1e-300)
        left = response - design @ np.linalg.lstsq(design, response)[0]
        if np.linalg.norm(left) < rounding:
            exact = [name]
    if exact:
        raise DataError(
            f"The form can fit {exact} exactly, alone or combined, so the error covariance is "
            "singular. Look for a column that is computed from others. For data without noise, use "
            "form.calibrate."
        )
