"""Earlier releases built ``Fit`` and ``FrontierFit`` from a user's arguments. That still works."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.types import Options, Record, Table
from pymc_regularity.economics.common.equations import Observed
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.estimation.frontiers.options import ErrorOptions
from pymc_regularity.estimation.frontiers.prior import FrontierPrior
from pymc_regularity.estimation.frontiers.statement import Statement
from pymc_regularity.estimation.systems.dependence import Dependence
from pymc_regularity.estimation.systems.system import SystemLikelihood
from pymc_regularity.regularity.conditions.shaped import Conditions
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.results.imposed import Imposed

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def also_takes(translate: Callable[..., Options]) -> Callable[[Constructor], Constructor]:
    """Let a constructor take the arguments of ``translate``, which gives its own."""

    def decorate(constructor: Constructor) -> Constructor:
        @wraps(constructor)
        def either(self: object, *positional: Any, **keywords: Any) -> None:
            is_current = "fitted" in keywords
            constructor(self, **(keywords if is_current else translate(*positional, **keywords)))

        return cast(Constructor, either)

    return decorate


def system_arguments(
    form: Form[Any],
    data: Table,
    region: Region | None,
    conditions: Conditions,
    quantities: Sequence[str] | None,
    shares: Sequence[str] | None,
    cost: str | None,
    equations: str | None = None,
    dependence: Dependence | None = None,
) -> Options:
    """Those of ``Fit``."""
    named = Observed(quantities, shares, cost, equations)
    likelihood = SystemLikelihood.of(form, data, named, dependence or Dependence())
    return {"fitted": likelihood, "imposed": Imposed(likelihood, region, conditions)}


def frontier_arguments(
    form: Form[Any] | None,
    data: Table,
    region: Region | None,
    conditions: Conditions,
    formula: str | None,
    kind: str | None,
    cost: str | None,
    errors: str,
    prior: Record,
    options: ErrorOptions | None = None,
    logged: bool | None = None,
) -> Options:
    """Those of ``FrontierFit``."""
    options = (options or ErrorOptions())._replace(errors=errors)
    statement = Statement(formula, kind, cost, FrontierPrior(**prior), logged)
    likelihood = FrontierLikelihood.law_for(options)(form, as_frame(data), statement, options)
    return {"fitted": likelihood, "imposed": Imposed(likelihood, region, conditions)}
