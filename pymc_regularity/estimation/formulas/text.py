"""A formula's text, split into factors and the operators between them. Nothing is evaluated here.

A *factor* is a column, a call such as ``log(x)``, or arithmetic in braces. Each becomes a syntax
tree. What is left is a *skeleton* such as ``factor0_ + factor1_:factor0_ - 1``, which holds none of
the user's words, and which is all that formulaic is given to parse.
"""

from __future__ import annotations

import ast
import builtins
import keyword
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from pymc_regularity.base.columns import require_columns
from pymc_regularity.base.suspicions import is_named_as_log
from pymc_regularity.estimation.formulas.expressions import CONSTANTS, RESERVED_NAMES, dotted_name
from pymc_regularity.estimation.formulas.saved import (
    MAX_BRACKETS,
    MAX_CHARACTERS,
    MAX_DEPTH,
    SavedText,
    limit_if_saved,
)

_TOKEN = re.compile(
    r"""(?P<string>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`(?P<quoted>[^`]*)`"""
    r"|(?P<word>[\w.]+)|(?P<space>\s+)|(?P<other>%in%|[=!<>]=|.)",
    re.DOTALL,
)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_ALIAS = re.compile(r"_column\d+_")
_PLACEHOLDER = re.compile(r"factor\d+_")
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_TERM_OPERATORS = {*"+-*/:^|()[]", "%in%"}


class Token(NamedTuple):
    kind: str  # a group of _TOKEN
    text: str
    depth: int  # the brackets that are open around it; a bracket is outside its own pair


class Factor(NamedTuple):
    source: str  # as it was typed
    tree: ast.expr  # with an alias for each column that Python could not name
    label: str  # its part of a coefficient's name

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def is_log(self) -> bool:
        return is_named_as_log(self.label) if self.is_column else _is_log(self.tree)


def _tokens(text: str) -> Iterator[Token]:
    limit_if_saved(text, len(text), MAX_CHARACTERS, "characters")
    depth = 0
    for found in _TOKEN.finditer(text):
        depth -= found[0] in _CLOSING
        yield Token(str(found.lastgroup), found[0], depth)
        depth += found[0] in _OPENING
        limit_if_saved(text, depth, MAX_BRACKETS, "nested brackets")


def _joined(tokens: Sequence[Token]) -> str:
    return "".join(token.text for token in tokens)


def _split_sides(text: str) -> tuple[list[Token], list[Token]]:
    tokens = list(_tokens(text))
    tildes = [j for j, token in enumerate(tokens) if token.text == "~" and token.depth == 0]
    if len(tildes) > 1:
        raise ValueError(f"The formula {text!r} has more than one ~.")
    return (tokens[: tildes[0]], tokens[tildes[0] + 1 :]) if tildes else ([], tokens)


def sides_of(text: str) -> tuple[str, str]:
    """What is left and right of ``~``. With none, all is on the right."""
    left, right = _split_sides(text)
    return _joined(left), _joined(right)


def with_function_renamed(text: str, old: str, new: str) -> str:
    tokens = list(_tokens(text))
    following = _following(tokens)
    return "".join(
        new if (token.text, after) == (old, "(") else token.text
        for token, after in zip(tokens, following, strict=True)
    )


def _following(tokens: Sequence[Token]) -> list[str]:
    """For each token, the next that is not a space."""
    following = []
    latest = ""
    for token in reversed(tokens):
        following.append(latest)
        latest = latest if token.kind == "space" else token.text
    return following[::-1]


def _end_of_factor(tokens: Sequence[Token], start: int) -> int:
    """A factor runs to the first space or operator that is outside its own brackets."""
    depth = tokens[start].depth
    for end in range(start + 1, len(tokens)):
        token = tokens[end]
        is_attached = token.kind == "word" or token.text in ("(", "[", *_CLOSING)
        if token.depth < depth or (token.depth == depth and not is_attached):
            return end
    return len(tokens)


def _depth_of(tree: ast.AST) -> int:
    depth = 0
    level = [tree]
    while level:
        depth += 1
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


def _is_log(node: ast.AST) -> bool:
    """A natural log, or a sum or difference of them."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_log(inner)
        case ast.Call(func=function):
            return dotted_name(function) in ("log", "np.log", "log1p", "np.log1p")
        case ast.BinOp(op=ast.Add() | ast.Sub(), left=left, right=right):
            return _is_log(left) and _is_log(right)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return _is_log(operand)
    return False


class FormulaText:
    """A formula, read against the names of a table's columns.

    Attributes
    ----------
    response
        The whole left side, on which operators are arithmetic, as in R's ``lm``. None if empty.
    skeleton, factors
        The right side, and the factor that each of its placeholders stands for.
    aliases
        For each column that is used, its name in the factors' trees.
    response_columns, term_columns
        The columns that each side uses.
    strings
        The text of each string in it.
    """

    def __init__(self, text: str, frame: pd.DataFrame, allow_missing: bool = False) -> None:
        self.text = text
        self.aliases: dict[str, str] = {}
        self.strings: list[str] = []
        self._available = frame.columns
        self._backticked: set[str] = set()
        self._used: set[str] = set()
        left, right = _split_sides(text)
        response_code = self._as_python(left, arithmetic_power=True).strip()
        self.response_columns, self._used = self._used, set()
        pieces = list(self._pieces(right))
        self.term_columns = self._used
        if not allow_missing:
            require_columns(frame, list(self.aliases), "the data")
        self.response = self._factor(_joined(left), response_code) if response_code else None
        self.factors: dict[str, Factor] = {}
        self.skeleton = self._skeleton(pieces)

    def _alias(self, column: str) -> str:
        self._used.add(column)
        is_taken = column in RESERVED_NAMES or keyword.iskeyword(column) or _ALIAS.search(column)
        is_plain = column.isidentifier() and column.isascii() and not is_taken
        return self.aliases.setdefault(
            column, column if is_plain else f"_column{len(self.aliases)}_"
        )

    def _word_as_python(self, word: str, following: str) -> str:
        head, dot, rest = word.partition(".")
        is_called = following == "("
        if following == "=" or not head or head[0].isdigit():  # a keyword, attribute or number
            return word
        if word in self._available and not is_called:
            return self._alias(word)
        if head in ("np", "contr"):
            return word
        if dot and head in self._available:
            return f"{self._alias(head)}.{rest}"
        is_known = is_called or keyword.iskeyword(word) or word in CONSTANTS
        return word if is_known or hasattr(builtins, word) else self._alias(word)

    def _as_python(self, tokens: Sequence[Token], arithmetic_power: bool = False) -> str:
        translated = {"^": "**"} if arithmetic_power else {}
        outermost = tokens[0].depth if tokens else 0
        code: list[str] = []
        for token, following in zip(tokens, _following(tokens), strict=True):
            piece = translated.get(token.text, token.text)
            if token.kind == "quoted":
                self._backticked.add(piece[1:-1])
                piece = self._alias(piece[1:-1])
            elif token.kind == "word":
                piece = self._word_as_python(piece, following)
            elif token.kind == "string":
                self.strings.append(piece[1:-1])
                if "".join(code[-3:]).rstrip().endswith("Q("):
                    self._alias(piece[1:-1])
            elif token.depth == outermost:
                piece = {"{": "(", "}": ")"}.get(piece, piece)
            code.append(piece)
        return "".join(code)

    def _pieces(self, tokens: Sequence[Token]) -> Iterator[tuple[str, str | None]]:
        """Each operator, number or factor as it was typed; and for a factor, as Python."""
        position = 0
        while position < len(tokens):
            kind, text, _ = tokens[position]
            end = position + 1
            if kind == "space" or text in _TERM_OPERATORS or _NUMBER.fullmatch(text):
                yield (" " if kind == "space" else text), None
            elif (kind in ("word", "quoted") or text == "{") and text != ".":
                end = _end_of_factor(tokens, position)
                is_column = kind == "word" and end == position + 1
                code = self._alias(text) if is_column else self._as_python(tokens[position:end])
                yield _joined(tokens[position:end]), code
            else:
                raise ValueError(
                    f"Cannot read {text!r} in the formula {self.text!r}. Name each column, in "
                    "backticks if its name is unusual, and write any arithmetic inside I()."
                )
            position = end

    def _factor(self, source: str, code: str) -> Factor:
        try:
            with warnings.catch_warnings(action="ignore"):  # Python's advice on style
                tree = ast.parse(f"({code})", mode="eval").body
            depth = _depth_of(tree)
            is_small = depth <= MAX_DEPTH or not isinstance(self.text, SavedText)
            label = self._with_column_names(ast.unparse(tree)) if is_small else ""
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            cause = error.msg if isinstance(error, SyntaxError) else "it is too long or too deep"
            raise ValueError(
                f"Cannot read {source.strip()!r} in the formula {self.text!r}: {cause}."
            ) from None
        limit_if_saved(self.text, depth, MAX_DEPTH, "nested operations")
        return Factor(source.strip(), tree, label)

    def _skeleton(self, pieces: Sequence[tuple[str, str | None]]) -> str:
        placeholders: dict[str, str] = {}  # one for all spellings of a factor
        parts = []
        for source, code in pieces:
            if code is None:
                parts.append(source)
                continue
            factor = self._factor(source, code)
            name = placeholders.setdefault(ast.dump(factor.tree), f"factor{len(placeholders)}_")
            self.factors.setdefault(name, factor)
            parts.append(f" {name} ")
        return "".join(parts)

    def _with_column_names(self, code: str) -> str:
        """Inside a call, a name that was typed in backticks keeps them."""

        def restore(found: re.Match[str]) -> str:
            column = next((c for c, alias in self.aliases.items() if alias == found[0]), found[0])
            before = code[: found.start()]
            inside = before.count("(") > before.count(")")
            return f"`{column}`" if inside and column in self._backticked else column

        return _ALIAS.sub(restore, code)

    def column_named_by(self, node: ast.AST) -> str | None:
        """The column that this part of a factor is, as a name or as ``Q("a name")``, if any."""
        match node:
            case ast.Name(id=alias):
                return next((c for c, known in self.aliases.items() if known == alias), None)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as column)]):
                return column
        return None

    def columns_in(self, tree: ast.AST) -> list[str]:
        """Every column that a factor uses."""
        return [c for node in ast.walk(tree) if (c := self.column_named_by(node)) is not None]

    def with_labels(self, text: str) -> str:
        """Something that formulaic wrote, with each factor's label for its placeholder."""

        def label(found: re.Match[str]) -> str:
            return self.factors[found[0]].label if found[0] in self.factors else found[0]

        return _PLACEHOLDER.sub(label, text)
