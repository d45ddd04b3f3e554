"""Forms under linear equality restrictions."""

import ast
import operator
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_regularity.base.arrays import Array
from pymc_regularity.calculus.polynomial import NotPolynomialError, Polynomial, Terms
from pymc_regularity.economics.cost.form import CostForm, Form, Variables
from pymc_regularity.economics.production.forms import ProductionForm

Equality = str | Mapping[str, float]
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_INHERITED = (
    "inputs input_columns outputs output trend shifters variables input_positions "
    "output_positions trend_positions in_logs default_conditions all_conditions "
    "price_free_conditions exact_restrictions global_note"
)


def _evaluate(node: ast.expr) -> Polynomial:
    match node:
        case ast.Constant(value=int() | float() as value):
            return Polynomial.of(value)
        case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
            return Polynomial.atom("beta", int(name[1:]))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _evaluate(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
    raise NotPolynomialError


def _parse(equality: str, names: list[str]) -> Array:
    """The row ``r`` with ``r @ [1, *beta] = 0``."""
    # Names may hold colons and spaces, which the parser would read as operators.
    pattern = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    text = re.sub(rf"(?<![\w:])({pattern})(?![\w:])", lambda m: f"_{names.index(m[1])}", equality)
    try:
        left, right = (ast.parse(side.strip(), mode="eval").body for side in re.split("==?", text))
        return Terms.of([_evaluate(left) - _evaluate(right)], len(names)).weights.sum(axis=(0, 1))
    except (SyntaxError, ValueError, NotPolynomialError):
        raise ValueError(
            f"Cannot read {equality!r} as a linear equality in the coefficients {names}."
        ) from None


class Restricted(Form):
    """A form whose coefficients are an affine function of fewer, free ones."""

    def __init__(self, parent: Form, equalities: Sequence[str]) -> None:
        vars(self).update({k: getattr(parent, k) for k in _INHERITED.split() if hasattr(parent, k)})
        self.parent, self.equalities = parent, list(equalities)
        # [1, *all coefficients] = embedding @ [1, *free ones]; each equality removes its last one
        self._embedding = np.eye(1 + parent.n_coefficients)
        self.coefficient_names = list(parent.coefficient_names)
        for equality in equalities:
            original = _parse(equality, list(parent.coefficient_names))
            row = original @ self._embedding
            involved = np.flatnonzero(
                np.abs(row) > 1e-12 * (np.abs(original) @ np.abs(self._embedding))
            )
            if not len(involved):
                continue
            last = involved[-1]
            if last == 0:
                raise ValueError(f"{equality!r} contradicts the other restrictions. Drop one.")
            solved = self._embedding - np.outer(self._embedding[:, last], row / row[last])
            self._embedding = np.delete(solved, last, axis=1)
            del self.coefficient_names[last - 1]
        if not self.coefficient_names:
            raise ValueError("These restrictions leave no free coefficient. Use form.bind instead.")

    def _all(self, beta: Any) -> Any:
        return self._embedding[1:, 0] + (beta * self._embedding[1:, 1:]).sum(axis=1)

    def expand(self, coefficients: Any) -> xr.DataArray:
        """All the original form's coefficients, from the free ones."""
        free = self.bind(coefficients).coefficients  # type: ignore[attr-defined]
        values = self._embedding[1:, 0] + free.to_numpy() @ self._embedding[1:, 1:].T
        coords = {**free.coords, "coefficient": list(self.parent.coefficient_names)}
        return xr.DataArray(values, dims=free.dims, coords=coords)

    def graph(self, beta: Any, z: Any) -> Any:
        return self.parent.graph(self._all(beta), z)

    def initial_coefficients(self) -> Array:
        kept = [self.parent.coefficient_names.index(name) for name in self.coefficient_names]
        return self.parent.initial_coefficients()[kept]

    def regular_coefficients(self, condition: str) -> Array | None:
        rows = self.parent.regular_coefficients(condition)
        return None if rows is None else rows @ self._embedding

    def __repr__(self) -> str:
        return f"{self.parent!r}.restrict({', '.join(map(repr, self.equalities))})"


class RestrictedCost(Restricted, CostForm):
    def cost(self, beta: Any, x: Variables) -> Any:
        return self.parent.cost(self._all(beta), x)  # type: ignore[attr-defined]

    def log_cost(self, beta: Any, x: Variables) -> Any:
        return self.parent.log_cost(self._all(beta), x)  # type: ignore[attr-defined]


class RestrictedProduction(Restricted, ProductionForm):
    pass


def restrict(form: Form, equalities: Sequence[Equality]) -> Restricted:
    texts: list[str] = []
    for equality in equalities:
        if isinstance(equality, str):
            texts.append(equality)
        else:
            texts += [f"{name} = {float(v)!r}" for name, v in equality.items()]
    return (RestrictedCost if isinstance(form, CostForm) else RestrictedProduction)(form, texts)
