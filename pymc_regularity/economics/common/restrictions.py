"""Forms under linear equality restrictions."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_regularity.base.types import Array, Graph, Record
from pymc_regularity.calculus.polynomial import NotPolynomialError, Polynomial, Terms
from pymc_regularity.economics.common.fixed_shares import AT_FIXED_SHARES
from pymc_regularity.economics.common.form import Bound, CoefficientValues, Equality, Form
from pymc_regularity.economics.common.quadratic import Implied
from pymc_regularity.economics.common.technology import BoundForm

_OPERATORS: dict[type, Callable[[Polynomial, Polynomial], Polynomial]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


def _is_number(polynomial: Polynomial) -> bool:
    return not any(polynomial.terms)


def _evaluate(node: ast.expr) -> Polynomial:
    match node:
        case ast.Constant(value=int() | float() as value):
            return Polynomial.of(value)
        case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
            return Polynomial.atom("beta", int(name[1:]))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _evaluate(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            first, second = _evaluate(left), _evaluate(right)
            # A product of sums is refused before it is multiplied out, which could take for ever.
            is_scaling = _is_number(second) or (isinstance(op, ast.Mult) and _is_number(first))
            if is_scaling or isinstance(op, ast.Add | ast.Sub):
                return _OPERATORS[type(op)](first, second)
    raise NotPolynomialError


def _named_rows(form: Form[object]) -> dict[str, Array]:
    """Each name that an equality may use, as a row on ``[1, *beta]``."""
    rows = dict(zip(*form.implied_coefficients(), strict=True))
    reversed_pairs = {":".join(name.split(":")[::-1]): row for name, row in rows.items()}
    own = zip(form.coefficient_names, np.eye(1 + form.n_coefficients)[1:], strict=True)
    return reversed_pairs | rows | dict(own)


def _parse(equality: str, form: Form[object]) -> Array:
    """The row ``r`` with ``r @ [1, *beta] = 0``."""
    rows = _named_rows(form)
    names = list(rows)
    # Names may hold colons and spaces, which the parser would read as operators.
    pattern = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    text = re.sub(rf"(?<![\w:])({pattern})(?![\w:])", lambda m: f"_{names.index(m[1])}", equality)
    try:
        left, right = (ast.parse(side.strip(), mode="eval").body for side in re.split("==?", text))
        weights = Terms.of([_evaluate(left) - _evaluate(right)], len(names)).weights.sum(
            axis=(0, 1)
        )
    except (SyntaxError, ValueError, IndexError, ArithmeticError, NotPolynomialError):
        raise ValueError(
            f"Cannot read {equality!r} as a linear equality in the coefficients "
            f"{form.implied_coefficients().names}."
        ) from None
    return weights @ np.vstack([np.eye(1, 1 + form.n_coefficients), *rows.values()])


def _as_texts(equalities: Sequence[Equality]) -> list[str]:
    texts: list[str] = []
    for equality in equalities:
        if isinstance(equality, str):
            texts.append(equality)
        else:
            texts += [f"{name} = {float(value)!r}" for name, value in equality.items()]
    return texts


class Restricted(Form[Bound]):
    """A form whose coefficients are an affine function of fewer, free ones.

    Each kind of function mixes this into its own base class.
    """

    def __init__(self, parent: Form[Bound], equalities: Sequence[Equality]) -> None:
        self.parent = parent
        self._original: Form[object] = (
            parent._original if isinstance(parent, Restricted) else parent
        )
        self._take_variables_of(parent)
        self._take_theory_of(parent)
        self.equalities = _as_texts(equalities)
        # [1, *all coefficients] = embedding @ [1, *free ones]; each equality removes its last one
        self.embedding = np.eye(1 + parent.n_coefficients)
        self.coefficient_names = list(parent.coefficient_names)
        for equality in self.equalities:
            original = _parse(equality, parent)
            row = original @ self.embedding
            rounding = 1e-12 * (np.abs(original) @ np.abs(self.embedding))
            involved = np.flatnonzero(np.abs(row) > rounding)
            if not len(involved):
                continue
            last = involved[-1]
            if last == 0:
                raise ValueError(f"{equality!r} contradicts the other restrictions. Drop one.")
            solved = self.embedding - np.outer(self.embedding[:, last], row / row[last])
            self.embedding = np.delete(solved, last, axis=1)
            del self.coefficient_names[last - 1]
        if not self.coefficient_names:
            raise ValueError("These restrictions leave no free coefficient. Use form.bind instead.")

    def _take_variables_of(self, parent: Form[Bound]) -> None:
        self.variables = parent.variables
        self.block_positions = parent.block_positions
        self.block_labels = parent.block_labels
        self.positive = parent.positive
        self.non_negative = parent.non_negative
        self.log_scaled = parent.log_scaled
        self._zero_advice = parent._zero_advice
        self.category_levels = parent.category_levels
        self.trend = parent.trend
        self.shifters = parent.shifters

    def _take_theory_of(self, parent: Form[Bound]) -> None:
        """What is true of a form for all its coefficients is true of it for some."""
        self.in_logs = parent.in_logs
        self.homogeneous_in = parent.homogeneous_in
        self.theory_conditions = parent.theory_conditions
        self.default_conditions = parent.default_conditions
        self.price_free_conditions = parent.price_free_conditions
        self.exact_restrictions = parent.exact_restrictions
        self.global_note = parent.global_note
        self.fixed_shares = parent.fixed_shares

    def __getattr__(self, name: str) -> object:
        """What only some forms store, such as ``constant_returns``, is read from the original."""
        original = vars(self).get("_original")  # missing while this form is being unpickled
        if original is not None and name in original.__getstate__():
            return getattr(original, name)
        return object.__getattribute__(self, name)  # raises the usual error

    def _all(self, beta: Graph) -> Graph:
        return self.embedding[1:, 0] + (beta * self.embedding[1:, 1:]).sum(axis=1)

    def expand(self, coefficients: CoefficientValues) -> xr.DataArray:
        """All the original form's coefficients, from the free ones."""
        free = BoundForm(self, coefficients).coefficients
        values = self.embedding[1:, 0] + free.to_numpy() @ self.embedding[1:, 1:].T
        coords = {**free.coords, "coefficient": list(self.parent.coefficient_names)}
        return xr.DataArray(values, dims=free.dims, coords=coords)

    def graph(self, beta: Graph, z: Graph) -> Graph:
        """The parent's value at one point, at the coefficients that the free ones imply."""
        return self.parent.graph(self._all(beta), z)

    def _kept(self, beta: Array) -> Array:
        return beta[[self.parent.coefficient_names.index(name) for name in self.coefficient_names]]

    def initial_coefficients(self) -> Array:
        """The free coefficients among the parent's initial ones."""
        return self._kept(self.parent.initial_coefficients())

    def regular_guess(self) -> Array:
        """The free coefficients among the parent's guess at regular ones."""
        return self._kept(self.parent.regular_guess())

    def guess_from_shares(self, z: Array, shares: Array) -> Array:
        """The free coefficients among the parent's start for fitting."""
        return self._kept(self.parent.guess_from_shares(z, shares))

    def regular_coefficients(self, condition: str) -> Array | None:
        """The parent's global restrictions, as rows on ``[1, *free coefficients]``."""
        if condition == AT_FIXED_SHARES:  # a regular function need not meet it
            return None
        rows = self.parent.regular_coefficients(condition)
        return None if rows is None else rows @ self.embedding

    @property
    def title(self) -> str:
        """The parent's name."""
        return self.parent.title

    def claim_applies(self, claim: str) -> bool:
        """As for the parent, whose formula this form keeps."""
        return self.parent.claim_applies(claim)

    def warn_of_data(self, z: Array) -> None:
        """Give the parent's warnings about the points ``z``."""
        self.parent.warn_of_data(z)

    def implied_coefficients(self) -> Implied:
        """All the parent's printed coefficients, as affine functions of the free ones."""
        names, matrix = self.parent.implied_coefficients()
        return Implied(names, matrix @ self.embedding)

    def with_levels(self, levels: Mapping[str, list[str]]) -> Form[Bound]:
        """The parent with dummies for these levels, and derived in the same way."""
        return self.parent.with_levels(levels).derived(self.derivation())

    def settings(self) -> Record:
        """The parent's settings. The equalities are in ``derivation``."""
        return self.parent.settings()

    def derivation(self) -> Record:
        """What a saved fit holds of this form, beside its parent."""
        if self.fixed_shares is not None and self.fixed_shares is not self.parent.fixed_shares:
            return {"fixed_shares": self.fixed_shares._asdict()}
        return {"equalities": self.equalities}

    def __repr__(self) -> str:
        if fixed := self.derivation().get("fixed_shares"):
            shares = ", ".join(f"{share:.3g}" for share in fixed["shares"])
            return repr(self.parent) + (f".at_shares([{shares}])" if fixed["by_default"] else "")
        return f"{self.parent!r}.restrict({', '.join(map(repr, self.equalities))})"
