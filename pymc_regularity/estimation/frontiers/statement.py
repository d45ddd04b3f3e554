"""What a user says of a frontier besides its error: its kind, its response and its prior."""

from typing import Any, NamedTuple

from pymc_regularity.economics.common.equations import Response
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.frontiers.prior import FrontierPrior

SIGNS = {"cost": 1.0, "production": -1.0}  # of inefficiency in the response


class Statement(NamedTuple):
    """What a user says of a frontier besides its form and its error, as in ``fit_frontier``."""

    formula: str | None
    kind: str | None
    cost: str | None
    prior: FrontierPrior
    logged: bool | None


def response_of(form: Form[Any] | None, kind: str | None, cost: str | None) -> Response:
    """What the frontier bounds, and from which side. Refuses arguments that contradict the form."""
    if form is None:
        if kind not in SIGNS:
            raise ValueError(
                f"Say which frontier this is, with kind='cost' or kind='production', not {kind!r}."
            )
        response = Response(str(kind), SIGNS[str(kind)], None)
    else:
        response = form.frontier_response(cost)
        if kind not in (None, response.kind):
            raise ValueError(
                f"{type(form).__name__} implies kind={response.kind!r}, so kind cannot be {kind!r}."
            )
    if cost is not None and response.column != cost:
        raise ValueError("cost= names the column of observed cost. Only a cost form takes it.")
    return response
