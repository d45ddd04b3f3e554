"""Working out a factor's values from its syntax tree, without ``eval``.

Only what is written here can happen: columns, literals, operators and the listed functions. Each
operation gives at most a few columns, so the time and memory are bounded by the tree's size.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

# A literal, a list of them, a coding of categories, a column, or a basis of several columns
Value: TypeAlias = Any
# What each call of a function such as ``center`` learned from the data, to apply to new rows
States: TypeAlias = dict[str, dict[str, object]]

MAX_BASIS = 50  # the degree, the degrees of freedom or the knots of a polynomial or spline
MAX_STRING = 200  # characters; ``where`` repeats a string in every row
_LARGEST_WHOLE = 2**53  # past this, whole numbers are taken as floats

_NUMPY_NAMES = (
    "abs ceil cos exp exp2 expm1 floor log log10 log1p log2 maximum minimum power sign sin sqrt "
    "square tan tanh"
)
ARITHMETIC: dict[str, Callable[..., Value]] = {
    **{name: getattr(np, name) for name in _NUMPY_NAMES.split()},
    "where": np.where,
    "exp10": lambda x: np.power(10.0, x),
    "tenth_power": lambda x: np.power(x, 10),  # what exp10 gave in files before version 3
}
_OPERANDS = {"maximum": 2, "minimum": 2, "power": 2, "where": 3}  # the others take one
_SCALINGS = ("center", "scale", "standardize")
# With the names of their first options, among which are those that set the number of columns
BASES = {"poly": ["degree"], "bs": ["df", "knots", "degree"]}
BASES |= {name: ["df", "knots"] for name in ("cr", "cs", "cc")}
_CODINGS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}
CONSTANTS = {"np.pi": np.pi, "np.e": np.e, **_CODINGS}
RESERVED_NAMES = {*TRANSFORMS, *ARITHMETIC}

_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
_COMPARISONS: dict[type, Callable[..., Value]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class UnlistedError(Exception):
    """The factor does something that only Python could work out."""


def dotted_name(node: ast.AST) -> str:
    """Such as ``log`` or ``np.log``; empty for anything else."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id=owner), attr=name):
            return f"{owner}.{name}"
    return ""


def _require(holds: bool) -> None:
    if not holds:
        raise UnlistedError


def _is_literal(value: Value) -> bool:
    if isinstance(value, list):
        return all(map(_is_literal, value))
    return value is None or isinstance(value, str | int | float)


def _is_array(value: Value) -> bool:
    return isinstance(value, pd.Series | np.ndarray)


def _is_column(value: Value) -> bool:
    return _is_array(value) and value.ndim == 1


def _is_numeric(value: Value) -> bool:
    return value.dtype.kind in "biuf" if _is_array(value) else isinstance(value, int | float)


def _elementwise(function: Callable[..., Value], operands: list[Value], of_text: bool) -> Value:
    """Arrays must have one shape, so that no result is larger than an operand."""
    arrays = [operand for operand in operands if _is_array(operand)]
    _require(len({array.shape for array in arrays}) <= 1)
    for operand in operands:
        _require(
            _is_numeric(operand) or (of_text and (_is_column(operand) or type(operand) is str))
        )
    if arrays:
        return function(*operands)
    # Numbers alone are taken as floats, on which no power takes long.
    _require(all(map(_is_numeric, operands)))
    result = np.asarray(function(*map(np.float64, operands))).item()
    stays_whole = function is not operator.truediv and all(type(x) is int for x in operands)
    is_whole = abs(result) < _LARGEST_WHOLE and result % 1 == 0
    return int(result) if stays_whole and is_whole else result


class Evaluator:
    """For one factor on one table.

    ``columns`` are by name, and ``aliases`` give each one's name in the tree. Afterwards
    ``longest_list`` bounds the columns that explicit levels or contrasts can add.
    """

    def __init__(
        self, columns: Mapping[str, pd.Series], aliases: Mapping[str, str], states: States
    ) -> None:
        self._columns = columns
        self._by_alias = {aliases[name]: column for name, column in columns.items()}
        self._states = states
        self.longest_list = 0

    def value_of(self, node: ast.AST) -> Value:
        match node:
            case ast.Constant(value=str() as text) if len(text) <= MAX_STRING:
                return text
            case ast.Constant(value=int() as whole):
                return whole if abs(whole) < _LARGEST_WHOLE else float(whole)
            case ast.Constant(value=float() | None as value):
                return value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                values = [self.value_of(item) for item in items]
                _require(_is_literal(values))
                self.longest_list = max(self.longest_list, len(values))
                return values
            case ast.Name(id=alias) if alias in self._by_alias:
                return self._by_alias[alias]
            case ast.Name() | ast.Attribute() if dotted_name(node) in CONSTANTS:
                return CONSTANTS[dotted_name(node)]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return _elementwise(_OPERATORS[type(sign)], [self.value_of(operand)], of_text=False)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                operands = [self.value_of(left), self.value_of(right)]
                return _elementwise(_OPERATORS[type(sign)], operands, of_text=False)
            case ast.Compare(left=left, ops=[sign], comparators=[right]) if (
                type(sign) in _COMPARISONS
            ):
                operands = [self.value_of(left), self.value_of(right)]
                return _elementwise(_COMPARISONS[type(sign)], operands, of_text=True)
            case ast.Call():
                return self._call(node)
        raise UnlistedError

    def _call(self, node: ast.Call) -> Value:
        name = dotted_name(node.func)
        _require(all(k.arg and not k.arg.startswith("_") for k in node.keywords))
        arguments = [self.value_of(argument) for argument in node.args]
        named = {str(keyword.arg): self.value_of(keyword.value) for keyword in node.keywords}
        if (plain := name.removeprefix("np.")) in ARITHMETIC:
            # A further argument of a NumPy function would be an array to overwrite.
            _require(len(arguments) == _OPERANDS.get(plain, 1) and not named)
            return _elementwise(ARITHMETIC[plain], arguments, of_text=plain == "where")
        if name in _CODINGS:
            _require(_is_literal([*arguments, *named.values()]))
            return _CODINGS[name](*arguments, **named)
        _require(len(arguments) > 0)
        subject, *options = arguments
        settings = [*options, *named.values()]
        if name == "I" and not settings:
            return subject
        if name == "Q" and not settings and type(subject) is str and subject in self._columns:
            return self._columns[subject]
        if name == "C":
            _require(_is_column(subject) and not any(map(_is_array, settings)))
            return TRANSFORMS["C"](subject, *options, **named)
        _require(_is_literal(settings))
        if name in _SCALINGS:
            _require(_is_numeric(subject) or isinstance(subject, dict))
            _require(not any(isinstance(setting, list) for setting in settings))
        elif name in BASES:
            _require(_is_column(subject) and _is_numeric(subject))
            given = dict(zip(BASES[name], options, strict=False)) | named
            sizes = [given.get("df") or 0, given.get("degree") or 0]
            sizes += [len(setting) for setting in settings if isinstance(setting, list)]
            _require(all(size <= MAX_BASIS for size in sizes))
        else:
            raise UnlistedError
        state = self._states.setdefault(f"{node.lineno}:{node.col_offset}", {})
        return TRANSFORMS[name](subject, *options, **named, _state=state)
