"""Production functions, for frontiers."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array
from pymc_regularity.economics.cost.form import Columns, Form, as_names
from pymc_regularity.economics.cost.logs import quadratic, quadratic_names

if TYPE_CHECKING:
    from pymc_regularity.economics.cost.technology import ProductionTechnology


class ProductionForm(Form):
    """Log output as a function of log inputs. The trend and shifters enter as linear terms."""

    in_logs = True
    default_conditions = all_conditions = ("monotone_inputs", "quasiconcave_inputs")
    second_order = False

    def __init__(
        self,
        inputs: Columns,
        output: str,
        trend: str | None = None,
        *,
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(inputs, [], trend, shifters)
        if not self.inputs or output in self.variables:
            raise ValueError("A production function needs inputs, and another column as output.")
        self.output = output
        pairs = combinations_with_replacement(self.input_positions, 2)
        self._pairs = list(pairs) if self.second_order else []
        labels = [*self.inputs, *as_names(trend), *self.shifters]
        self.coefficient_names = quadratic_names(labels, self._pairs)

    def graph(self, beta: Any, z: Any) -> Any:
        count = len(self.inputs)
        regressors = pt.concatenate([pt.log(z[:count]), z[count:]])
        return quadratic(beta, regressors, self._pairs, len(self.variables))

    def settings(self) -> dict[str, Any]:
        inputs = dict(zip(self.inputs, self.input_columns, strict=True))
        others = {"output": self.output, "trend": self.trend, "shifters": self.shifters}
        return {"inputs": inputs, **others}

    def bind(self, coefficients: Any) -> ProductionTechnology:
        """The technology with these coefficients, which may have leading dimensions."""
        from pymc_regularity.economics.cost.technology import ProductionTechnology

        return ProductionTechnology(self, coefficients)


class CobbDouglasProduction(ProductionForm):
    """Log output linear in log inputs."""

    exact_restrictions = True
    global_note = "Non-negative output elasticities make a Cobb-Douglas regular everywhere."

    def regular_coefficients(self, condition: str) -> Array | None:
        return np.eye(1 + self.n_coefficients)[2 : 2 + len(self.inputs)]


class TranslogProduction(ProductionForm):
    """Log output of full second order in log inputs."""

    second_order = True
    global_note = (
        "A translog is regular everywhere only with no second-order terms: use "
        "CobbDouglasProduction for that."
    )
