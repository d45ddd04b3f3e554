"""From a formula's skeleton to its terms, by the library formulaic."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from pymc_regularity.estimation.formulas.saved import (
    MAX_COLUMNS,
    MAX_EXPANSION_STEPS,
    SavedText,
    limit_if_saved,
)
from pymc_regularity.estimation.formulas.text import FormulaText

Node: TypeAlias = ASTNode | Token  # an operation on terms; or a placeholder or number
POWERS = ("**", "^")


@contextmanager
def _reading(formula: FormulaText) -> Iterator[None]:
    try:
        yield
    # The library meets some misplaced operators with errors that are not its own.
    except (FormulaicError, SyntaxError, TypeError, AttributeError, StopIteration) as error:
        cause = str(error).partition("\n")[0] if isinstance(error, FormulaicError) else ""
        raise ValueError(
            f"Cannot read the formula {formula.text!r}. "
            + (formula.with_labels(cause) or "An operator has no terms to act on.")
        ) from None


def parse_tree(formula: FormulaText, with_intercept: bool = False) -> Node | None:
    with _reading(formula):
        return DefaultFormulaParser(include_intercept=with_intercept).get_ast(formula.skeleton)


def bottom_up(tree: Node | None) -> list[Node]:
    """Each node after those under it. A long sum is a deep tree, so this does not recurse."""
    nodes = [] if tree is None else [tree]
    for node in nodes:
        nodes.extend(node.args if isinstance(node, ASTNode) else ())
    return nodes[::-1]


class _Size(NamedTuple):
    """Upper bounds on what a part of the tree expands to."""

    terms: int
    factors: int  # in any one term


def _exponent(node: ASTNode, formula: FormulaText) -> int:
    power = list(node.args)[-1]
    if not (isinstance(power, Token) and power.token.isdigit() and len(power.token) <= 3):
        raise ValueError(f"In {formula.text!r}, a power of terms must be a small whole number.")
    return int(power.token)


def _limit_expansion(formula: FormulaText) -> None:
    """formulaic lists every product before it merges repeats: 3 ** 40 for ``(a + b + c) ** 40``."""
    sizes: dict[int, _Size] = {}
    steps = 0
    for node in bottom_up(parse_tree(formula, with_intercept=True)):
        if isinstance(node, Token):
            sizes[id(node)] = _Size(1, 1)
            continue
        parts = [sizes[id(argument)] for argument in node.args]
        symbol = node.operator.symbol
        terms = sum(part.terms for part in parts)
        factors = sum(part.factors for part in parts)
        steps_each = 1 if symbol in ("+", "-") else factors
        if symbol in POWERS:
            exponent = _exponent(node, formula)
            terms = parts[0].terms ** exponent
            steps_each *= exponent
        elif symbol in ("*", ":"):
            terms = parts[0].terms * parts[1].terms + (terms if symbol == "*" else 0)
        steps += terms * steps_each
        limit_if_saved(formula.text, terms, MAX_COLUMNS, "terms")
        limit_if_saved(formula.text, steps, MAX_EXPANSION_STEPS, "steps to expand its terms")
        sizes[id(node)] = _Size(terms, factors)


def expand_terms(formula: FormulaText) -> SimpleFormula:
    """The right side's terms, the intercept among them, in the order of their coefficients."""
    if isinstance(formula.text, SavedText):
        _limit_expansion(formula)
    with _reading(formula):
        terms = Formula(formula.skeleton)
    if not isinstance(terms, SimpleFormula):
        raise ValueError(f"The formula {formula.text!r} has a part after |.")
    return terms
