"""A formula's text, read without evaluating any of it.

The formula library runs each term as Python. So text from a file must first be shown to be
*ordinary*: columns, numbers, plain strings, arithmetic and a fixed list of functions.
"""

from __future__ import annotations

import ast
import builtins
import keyword
import re
from collections.abc import Collection

from formulaic.transforms import TRANSFORMS

from pymc_regularity.base.suspicions import is_named_as_log

# Functions of NumPy that a formula may name bare, or after "np."
ARITHMETIC = [
    "abs",
    "ceil",
    "cos",
    "exp",
    "expm1",
    "floor",
    "log",
    "log10",
    "log1p",
    "log2",
    "maximum",
    "minimum",
    "power",
    "sign",
    "sin",
    "sqrt",
    "square",
    "tan",
    "tanh",
    "where",
]
_CONTRASTS = [f"contr.{name}" for name in ["treatment", "sum", "helmert", "diff", "poly", "SAS"]]
_CONTRASTS += ["Treatment", "Sum", "Helmert", "Diff", "Poly"]
_FUNCTIONS = {
    *ARITHMETIC,
    *(f"np.{name}" for name in ARITHMETIC),
    *[
        "I",
        "C",
        "Q",
        "center",
        "scale",
        "standardize",
        "poly",
        "bs",
        "cr",
        "cs",
        "cc",
        "exp10",
        "exp2",
    ],
    *_CONTRASTS,
}
_CONSTANTS = {"np.pi", "np.e", *_CONTRASTS}
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.Load)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop)
LARGEST_POWER = 100  # a tower of powers is no code, but would take for ever
# Nothing that quotes or nests, so that no two parsers can disagree on where a string ends
_PLAIN_STRING = re.compile(r"""[^'"`\\()\[\]{}~\n]*""")
_TOKEN = re.compile(
    r"""(?P<string>'[^']*'|"[^"]*")|`(?P<quoted>[^`]*)`|(?P<number>\d+\.?\d*(?:[eE][-+]?\d+)?)"""
    r"""|(?P<name>[^\W\d]\w*(?:\.\w+)*)|(?P<other>%in%|.)""",
    re.DOTALL,
)


def _dotted(node: ast.AST) -> str:
    return ast.unparse(node) if isinstance(node, ast.Name | ast.Attribute) else ""


def is_ordinary_expression(node: ast.AST, columns: Collection[str]) -> bool:
    match node:
        case ast.Name() | ast.Attribute():
            return _dotted(node) in columns or _dotted(node) in _CONSTANTS
        case ast.Constant(value=str() as text):
            return bool(_PLAIN_STRING.fullmatch(text))
        case ast.Constant(value=value):
            return value is None or isinstance(value, int | float)
        case ast.Call(func=function, args=arguments, keywords=keywords):
            parts: list[ast.AST] = [*arguments, *keywords]
            named = _dotted(function) in _FUNCTIONS and _dotted(function) not in columns
            return named and all(is_ordinary_expression(part, columns) for part in parts)
        case ast.BinOp(op=ast.Pow() | ast.LShift(), right=right):
            numbers = [n.value for n in ast.walk(right) if isinstance(n, ast.Constant)]
            towers = any(isinstance(n, ast.Pow) for n in ast.walk(right))
            if towers or not all(
                isinstance(n, int | float) and n <= LARGEST_POWER for n in numbers
            ):
                return False
    children = ast.iter_child_nodes(node)
    allowed = isinstance(node, _OPERATIONS + _OPERATORS)
    return allowed and all(is_ordinary_expression(child, columns) for child in children)


def _is_log(node: ast.AST) -> bool:
    """A natural log, or a sum or difference of them."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_log(inner)
        case ast.Call(func=function):
            return _dotted(function) in ("log", "np.log", "log1p", "np.log1p")
        case ast.BinOp(op=ast.Add() | ast.Sub(), left=left, right=right):
            return _is_log(left) and _is_log(right)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _is_log(operand)
    return False


class FormulaText:
    """``sides`` are what the library is given, with an alias for each column it could not name."""

    def __init__(self, text: str, available: Collection[str]) -> None:
        self.text = text
        self.aliases: dict[str, str] = {}  # from each column used to its name in ``sides``
        self.missing: list[str] = []
        self.strings: list[str] = []
        self._quoted: set[str] = set()
        self._available = available
        self.sides = [""]
        self._python = [""]  # the same, with Python's operators for the formula's own
        self._scan()

    def _alias(self, column: str, force: bool = False) -> str:
        if column not in self._available:
            self.missing.append(column)
        taken = column in TRANSFORMS or column in _FUNCTIONS or keyword.iskeyword(column)
        plain = column.isidentifier() and column.isascii() and not taken
        self._quoted |= {column} if force else set()
        return self.aliases.setdefault(column, column if plain else f"_column{len(self.aliases)}_")

    def _name(self, name: str, following: str) -> str:
        head, dot, rest = name.partition(".")
        is_called = following.startswith("(")
        if re.match("=[^=]", following):
            return name
        if name in self._available and not is_called:
            return self._alias(name)
        if dot and head in self._available and head not in ("np", "contr"):
            return f"{self._alias(head)}.{rest}"
        known = is_called or keyword.iskeyword(name) or name in _CONSTANTS or head == "np"
        return name if known or hasattr(builtins, name) else self._alias(name)

    def _scan(self) -> None:
        calls: list[bool] = []  # for each open bracket, whether Python's rules apply inside it
        after_name = False
        for token in _TOKEN.finditer(self.text):
            piece = python = token[0]
            in_python = any(calls)
            if token["quoted"] is not None:
                piece = python = self._alias(token["quoted"], force=True)
            elif token["name"]:
                piece = python = self._name(piece, self.text[token.end() :].lstrip())
            elif token["string"]:
                self.strings.append(piece[1:-1])
                if re.search(r"\bQ\(\s*$", self.sides[-1]):
                    self.aliases.setdefault(piece[1:-1], piece[1:-1])
            elif piece in "([{":
                calls.append(after_name or piece != "(")
                python = "I(" if piece == "{" and not in_python else piece
            elif piece in ")]}":
                calls = calls[:-1]
                python = ")" if piece == "}" and not any(calls) else piece
            elif not in_python and piece == "~":
                self.sides.append("")
                self._python.append("")
                continue
            elif not in_python:
                python = {":": "@", "^": "**", "%in%": "/", "\n": " "}.get(piece, piece)
            after_name = bool(token["name"])
            self.sides[-1] += piece
            self._python[-1] += python

    def tree(self, side: int) -> ast.expr | None:
        try:
            return ast.parse(self._python[side].strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError):
            return None

    def is_ordinary(self) -> bool:
        columns = set(self.aliases.values())
        trees = [self.tree(side) for side, text in enumerate(self.sides) if text.strip()]
        return (
            "#" not in "".join(_TOKEN.sub(lambda t: t["other"] or "", side) for side in self.sides)
            and all(_PLAIN_STRING.fullmatch(text) for text in self.strings)
            and all(tree is not None and is_ordinary_expression(tree, columns) for tree in trees)
        )

    def response_is_logged(self) -> bool:
        tree = self.tree(0)
        if isinstance(tree, ast.Name):
            return is_named_as_log(self.label(tree.id))
        return tree is not None and _is_log(tree)

    def label(self, text: str) -> str:
        """A name that the library made, with the user's own column names back in it."""
        columns = {alias: column for column, alias in self.aliases.items()}

        def restore(found: re.Match[str]) -> str:
            column = columns.get(found[0], found[0])
            before = text[: found.start()]
            inside = before.count("(") > before.count(")")
            return f"`{column}`" if inside and column in self._quoted else column

        return re.sub(r"_column\d+_", restore, text)
