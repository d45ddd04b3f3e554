"""The summary of a system's fit."""

import warnings

import numpy as np
import pandas as pd

from pymc_regularity.base.errors import DataWarning
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.technology import BoundSystem
from pymc_regularity.estimation.systems.diagnostics import ResidualChecks, influence_lines
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.results.summary import Summary, describe_draws


def _estimates(
    system: System[BoundSystem], domain: Domain, draws: Array | None, rhos: Array | None
) -> pd.DataFrame:
    names = system.form.coefficient_names
    table = pd.DataFrame(index=names) if draws is None else describe_draws(draws, names)
    points = {"mode": system.mode(domain)} if isinstance(domain, RegularSet) else {}
    points["SUR"] = system.estimate
    table = table.assign(**points)
    table["SUR se"] = np.linalg.norm(system.standard_errors(system.estimate), axis=1)
    if system.errors.has_rho:
        row = (
            pd.DataFrame(index=["rho"]) if rhos is None else describe_draws(rhos[:, None], ["rho"])
        )
        table = pd.concat(
            [table, row.assign(**{k: system.profile.rho(x) for k, x in points.items()})]
        )
    return table


def _elasticities(system: System[BoundSystem], betas: Array) -> tuple[str, pd.DataFrame]:
    technology = system.form.bind(betas)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # a tiny share shows in the table of columns
        values = technology.elasticities(system.equations.center(), technology.default_kind)
    estimate = "posterior median" if len(betas) > 1 else "mode"
    title = (
        f"{technology.default_kind.capitalize()} elasticities at the data's mean ({estimate}; "
        "fitted shares; rows respond)"
    )
    matrix = values.isel(point=0).median("draw").to_pandas().rename_axis(index=None, columns=None)
    return title, matrix.round(4)


def summarize(
    system: System[BoundSystem],
    domain: Domain,
    draws: Array | None,
    rhos: Array | None,
    convergence: list[str],
    regularity: list[str],
) -> Summary:
    form = system.form
    errors = system.errors
    mode = system.mode(domain)
    # Dependence is looked for at the unrestricted estimate, where misfit to theory adds none.
    lines = [
        f"{form.title}: {form.n_coefficients} coefficients, {len(system.data):,} rows, "
        f"equations {system.equations.names}; {errors.describe()}",
        *convergence,
        *ResidualChecks(system, system.estimate).dependence_lines(),
        *influence_lines(system),
        *regularity,
        f"Log likelihood: {system.log_likelihood(system.estimate):.3f} unrestricted",
    ]
    if isinstance(domain, RegularSet):
        lines[-1] += f", {system.log_likelihood(mode):.3f} at the regular mode"
    if errors.why_no_loo:
        lines.append(f"LOO does not apply: {errors.why_no_loo}.")
    elif draws is not None:
        lines.append(
            f"LOO is of {system.equations.observable}; compare only with fits of the same."
        )
    title, elasticities = _elasticities(system, mode[None] if draws is None else draws)
    innovations = "; dependence is of the innovations" if errors.has_rho else ""
    tables = {
        "Coefficients (SUR is unrestricted)": _estimates(system, domain, draws, rhos),
        title: elasticities,
        f"Equations, at the mode{innovations}": ResidualChecks(system, mode).table(),
    }
    return Summary(lines, tables | system.equations.overview())
