"""The base classes of all forms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array
from pymc_regularity.base.columns import read_columns
from pymc_regularity.calculus.derivatives import GraphCalculus, PolynomialCalculus, calculus_of
from pymc_regularity.economics.cost.symbolic import Symbolic

if TYPE_CHECKING:
    from pymc_regularity.economics.cost.technology import Technology

Columns = Sequence[str] | Mapping[str, str]
PRICE_CONDITIONS = ("monotone_prices", "concave_prices")
OUTPUT_CONDITIONS = ("monotone_output", "convex_output")


class Variables(NamedTuple):
    """One point, as PyTensor variables: vectors, but for the trend (a scalar, or None)."""

    prices: Any
    outputs: Any
    trend: Any
    shifters: Any


def as_names(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


class Form:
    """A function of the data's columns with named coefficients."""

    coefficient_names: list[str]
    in_logs: bool
    default_conditions: tuple[str, ...]
    all_conditions: tuple[str, ...]
    # Conditions that hold at all prices if they hold at some
    price_free_conditions: tuple[str, ...] = ()
    # Whether ``regular_coefficients`` is necessary too, and so stands for any region
    exact_restrictions = False
    global_note = (
        "Every term of a condition must have the right sign alone. That is only sufficient, and "
        "rules out regular technologies."
    )

    def __init__(
        self, inputs: Columns, outputs: list[str], trend: str | None, shifters: Sequence[str]
    ) -> None:
        if isinstance(inputs, str):
            raise TypeError(f"Give a list of columns, one for each input, not the text {inputs!r}.")
        labelled = isinstance(inputs, Mapping)
        self.inputs = [str(label) for label in inputs]
        self.input_columns = list(inputs.values() if labelled else inputs)  # type: ignore[union-attr]
        self.outputs, self.trend, self.shifters = outputs, trend, as_names(shifters)
        self.variables = [*self.input_columns, *outputs, *as_names(trend), *self.shifters]
        for name, count in Counter(self.variables).items():
            if count > 1:
                raise ValueError(f"Column {name!r} is given twice. Give each column one role.")
        first_output, first_other = len(inputs), len(inputs) + len(outputs)
        self.input_positions = list(range(first_output))
        self.output_positions = list(range(first_output, first_other))
        self.trend_positions = [] if trend is None else [first_other]

    def __init_subclass__(cls) -> None:
        if isinstance(names := vars(cls).get("coefficient_names"), tuple):
            cls.coefficient_names = list(names)

    @property
    def n_coefficients(self) -> int:
        return len(self.coefficient_names)

    @cached_property
    def positive(self) -> list[str]:
        """Columns that must be positive. One of several outputs may be zero, outside logs."""
        strict = self.in_logs or len(self.outputs) == 1
        return self.input_columns + (self.outputs if strict else [])

    @cached_property
    def log_scaled(self) -> list[bool]:
        logged = self.input_columns + (self.outputs if self.in_logs else [])
        return [name in logged for name in self.variables]

    @cached_property
    def calculus(self) -> PolynomialCalculus | GraphCalculus:
        return calculus_of(self)

    def graph(self, beta: Any, z: Any) -> Any:
        """The value at one point ``z``, in the order of ``variables``; in logs if ``in_logs``."""
        raise NotImplementedError

    def read(self, table: Any, owner: str = "the data") -> Array:
        """The form's variables from a DataFrame, checked: point, variable."""
        return read_columns(table, self.variables, self.positive, owner, self.outputs)

    def initial_coefficients(self) -> Array:
        """Where estimation starts, for a form that is not linear in its coefficients."""
        return np.full(self.n_coefficients, 0.5)

    def regular_coefficients(self, condition: str) -> Array | None:
        """Rows ``r`` such that ``r @ [1, *beta] >= 0`` makes a condition hold everywhere."""
        return None

    def settings(self) -> dict[str, Any]:
        """The arguments that rebuild this form."""
        raise NotImplementedError

    def restrict(self, *equalities: str | Mapping[str, float]) -> Any:
        """This form under linear equalities, such as ``"pK:t = 0"`` or ``"pK:y + pL:y = 0"``.

        Each equality removes one coefficient. A mapping fixes coefficients at values.
        """
        from pymc_regularity.economics.common.restrictions import restrict

        return restrict(self, equalities)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "calculus"}

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self.settings().items() if value)
        return f"{type(self).__name__}({settings})"


class CostForm(Form):
    """A cost function. For your own, set ``coefficient_names`` and write ``cost`` or ``log_cost``.

    Parameters
    ----------
    prices
        The price columns, or a mapping from each input's label to its price column.
    output
        A column, a list of columns, or None for a unit cost function.
    trend
        The column of a time trend, or None.
    shifters
        Further columns that move cost, such as dummies or fixed inputs.
    """

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(prices, as_names(output), trend, shifters)
        if len(self.inputs) < 2:
            raise ValueError("A cost function needs at least two input prices.")
        self.in_logs = type(self).log_cost is not CostForm.log_cost
        self.all_conditions = PRICE_CONDITIONS + (OUTPUT_CONDITIONS if self.outputs else ())
        self.default_conditions = self.all_conditions[:3]

    def cost(self, beta: Any, x: Variables) -> Any:
        """Cost at one point, as a PyTensor scalar. Such a form is fitted to demands."""
        if not self.in_logs:
            raise NotImplementedError(f"{type(self).__name__} must define cost or log_cost.")
        return pt.exp(self.log_cost(beta, x))

    def log_cost(self, beta: Any, x: Variables) -> Any:
        """Log cost at one point. A form that defines this is fitted to log cost and shares."""
        return pt.log(self.cost(beta, x))

    def graph(self, beta: Any, z: Any) -> Any:
        n, m = len(self.inputs), len(self.outputs)
        trend = z[n + m] if self.trend is not None else None
        x = Variables(z[:n], z[n : n + m], trend, z[len(self.variables) - len(self.shifters) :])
        return self.log_cost(beta, x) if self.in_logs else self.cost(beta, x)

    @cached_property
    def calculus(self) -> PolynomialCalculus | GraphCalculus:
        if not hasattr(self, "coefficient_names"):
            raise TypeError(f"{type(self).__name__} must set coefficient_names, a list of names.")
        calculus = calculus_of(self)
        # Concavity is tested with one price left out, which is right only under homogeneity.
        rng = np.random.default_rng(0)
        beta = self.initial_coefficients() + rng.uniform(0.01, 0.1, (1, self.n_coefficients))
        entries = ((), *((j,) for j in self.input_positions))
        values = calculus.evaluator(entries, rng.uniform(0.5, 2, (3, len(self.variables))))(beta)[0]
        gap = values[:, 1:].sum(axis=1) - (1.0 if self.in_logs else values[:, 0])
        if np.any(np.abs(gap) > 1e-8 * np.abs(values).sum(axis=1)):
            raise ValueError(
                f"{type(self).__name__} is not homogeneous of degree one in prices. Build that "
                "in, for example by writing it in prices relative to the last one."
            )
        return calculus

    def settings(self) -> dict[str, Any]:
        return {
            "prices": dict(zip(self.inputs, self.input_columns, strict=True)),
            "output": self.outputs,
            "trend": self.trend,
            "shifters": self.shifters,
        }

    def bind(self, coefficients: Any) -> Technology:
        """The technology with these coefficients, which may have leading dimensions."""
        from pymc_regularity.economics.cost.technology import Technology

        return Technology(self, coefficients)

    def symbolic(self, beta: Any, at: Any) -> Symbolic:
        """Cost, demands, shares, the Hessian and its eigenvalues at ``at``, as graphs in beta."""
        return Symbolic(self, beta, self.read(at))

    def calibrate(
        self,
        shares: Any,
        allen: Any = None,
        *,
        price_elasticities: Any = None,
        prices: Any = None,
        cost: float = 1.0,
    ) -> Technology:
        """The technology with these shares, elasticities and unit cost at the benchmark prices.

        Give the matrix of Allen elasticities or of compensated price elasticities (rows are
        inputs, columns prices). Prices default to 1. The diagonal follows from homogeneity.
        """
        from pymc_regularity.economics.cost.calibration.benchmark import read_benchmark
        from pymc_regularity.economics.cost.calibration.matching import calibrate

        return calibrate(
            self, read_benchmark(self, shares, allen, price_elasticities, prices, cost)
        )
