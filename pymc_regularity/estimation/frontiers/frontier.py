"""A frontier as the user stated it, read against the data."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import columns_to_keep
from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.suspicions import (
    warn_of_logs,
    warn_of_repeats,
    warn_of_totals,
    warn_of_twin_labels,
)
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Response
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.formulas.text import FormulaText
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors
from pymc_regularity.estimation.frontiers.design import Design, FormDesign, FormulaDesign
from pymc_regularity.estimation.frontiers.options import TWO_PIECE, ErrorOptions
from pymc_regularity.estimation.frontiers.prior import FrontierPrior, frontier_arrays
from pymc_regularity.estimation.layout import Layout

SIGNS = {"cost": 1.0, "production": -1.0}


def response_of(form: Form[object] | None, kind: str | None, cost: str | None) -> Response:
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


class Frontier:
    def __init__(
        self,
        form: Form[object] | None,
        formula: str | None,
        frame: pd.DataFrame,
        response: Response,
        options: ErrorOptions,
        prior: FrontierPrior,
    ) -> None:
        options.validate()
        self.form = form
        self.sign = response.sign
        self.kind = response.kind
        self.options = options
        self.prior = prior
        self.design: Design = (
            FormulaDesign(FormulaText(formula or "", frame), frame)
            if form is None
            else FormDesign(form, frame, response)
        )
        self.layout = Layout(frame, options.entity, options.time if options.entity else None)
        self.is_composed = options.errors != TWO_PIECE
        # The two-piece normal has no inefficiency, but maximum likelihood reads the same arrays.
        self.errors = ComposedErrors(
            options, self.sign if self.is_composed else 1.0, self.design, frame, self.layout
        )
        self.arrays = frontier_arrays(self.design, prior)
        determinants = [each.data for each in self.errors.determinants.values()]
        self.data = columns_to_keep(frame, [self.design.data, *determinants, self.layout.columns])

    @cached_property
    def least_squares(self) -> tuple[Array, Array]:
        """The estimate and its residuals."""
        estimate = self.design.regression.least_squares(np.eye(1))[0]
        return estimate, self.arrays.response - self.arrays.design @ estimate

    def wrong_skew(self) -> str:
        """Waldman (1982): with the wrong third moment, the likelihood peaks at no inefficiency."""
        centered = self.least_squares[1] - self.least_squares[1].mean()
        skew = np.mean(centered**3) / centered.std() ** 3
        plain = not (self.errors.in_panel or self.options.formulas)
        if not self.is_composed or not plain or self.sign * skew > 0:
            return ""
        return (
            f"The residuals have the wrong skew for this {self.kind} frontier ({skew:.2f}), so the "
            "data show no inefficiency, and the scores reflect the prior. Check kind=, and the "
            "specification."
        )

    def prior_decides_scale(self) -> str:
        """If the default prior's sum of squares moves the scale by half its standard deviation."""
        arrays = self.arrays
        estimate, residuals = self.least_squares
        gaps = arrays.prior_rows @ estimate + arrays.prior_offset
        omega_per_sigma = 1.0 if self.is_composed else 2.0
        inflation = (
            np.sqrt(1 + (gaps @ gaps + arrays.rate) / np.sum((omega_per_sigma * residuals) ** 2))
            - 1
        )
        is_default = all(
            np.all(getattr(self.prior, k) == v) for k, v in vars(FrontierPrior()).items()
        )
        if not is_default or inflation < 0.5 / np.sqrt(2 * len(residuals)):
            return ""
        return (
            "The noise is so small next to the response's spread that the default prior decides "
            f"the error's scale: it raises it by about {inflation:.0%}. Give "
            "prior=FrontierPrior(precision=0, rate=0)."
        )

    def warn_of_suspicions(self, with_prior: bool) -> None:
        warn_of_totals(self.design.data)
        warn_of_repeats(self.data, only_if_all=True)
        warn_of_twin_labels(self.data)
        if self.form is not None:
            warn_of_logs(self.form.positive)
        for message in (self.wrong_skew(), self.prior_decides_scale() if with_prior else ""):
            if message:
                warn(message, DataWarning)
