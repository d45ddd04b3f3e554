"""Formulas that are valid, but do not mean what they seem to."""

import ast
from itertools import permutations

import pandas as pd
from formulaic.parser.types import ASTNode, Token

from pymc_regularity.estimation.formulas.matrices import read_formula_columns
from pymc_regularity.estimation.formulas.terms import POWERS, Node, bottom_up, parse_tree
from pymc_regularity.estimation.formulas.text import FormulaText


def _factors(node: Node) -> list[str]:
    tokens = [each for each in bottom_up(node) if isinstance(each, Token)]
    return [token.token for token in tokens if token.kind is Token.Kind.NAME]


def _spelled(node: Node) -> str:
    if isinstance(node, Token):
        return node.token
    parts = [_spelled(a) if isinstance(a, Token) else f"({_spelled(a)})" for a in node.args]
    symbol = node.operator.symbol
    return (symbol if symbol == ":" else f" {symbol} ").join(parts)


def _vanishing(node: ASTNode, left: Node, right: Node) -> tuple[Node, str] | None:
    """What would vanish, and why."""
    symbol = node.operator.symbol
    if symbol in POWERS and len(_factors(left)) == 1:
        return node, "a power of one term is that term again"
    if symbol in ("*", ":") and len(_factors(left)) == 1 and _factors(left) == _factors(right):
        return node, "a term times itself is that term again"
    if symbol == "-" and not set(_factors(right)) <= set(_factors(left)):
        return right, "a minus removes a term, and this one is not there"
    return None


def _require_like_with_like(node: ast.Compare, formula: FormulaText, data: pd.DataFrame) -> None:
    """Text never equals a number, so such a comparison would be the same in every row."""
    if not isinstance(node.ops[0], ast.Eq | ast.NotEq) or not len(data):
        return
    columns = {alias: name for name, alias in formula.aliases.items()}
    for first, second in permutations([node.left, *node.comparators], 2):
        if isinstance(first, ast.Name) and first.id in columns and isinstance(second, ast.Constant):
            name = columns[first.id]
            holds_text = isinstance(data[name].iloc[0], str)
            if holds_text != isinstance(second.value, str):
                kind, way_out = (
                    ("text", "Put it in") if holds_text else ("numbers", "Leave out its")
                )
                raise ValueError(
                    f"{formula.text!r} compares {name!r}, which holds {kind}, with "
                    f"{second.value!r}. {way_out} quotes."
                )


def require_no_mistakes(text: str, frame: pd.DataFrame) -> None:
    formula = FormulaText(text, frame)
    trees = [factor.tree for factor in formula.factors.values()]
    data = read_formula_columns(formula, frame)
    for tree in trees + ([] if formula.response is None else [formula.response.tree]):
        for comparison in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
            _require_like_with_like(comparison, formula, data)
    if any(isinstance(node, ast.BitXor) for tree in trees for node in ast.walk(tree)):
        raise ValueError(
            f"In {formula.text!r}, ^ inside a function is not a power. Write ** there, as in "
            "I(x ** 2)."
        )
    for node in bottom_up(parse_tree(formula, with_intercept=True)):
        if isinstance(node, Token) or len(operands := list(node.args)) != 2:
            continue
        if node.operator.symbol == "|":
            raise ValueError(
                f"{formula.text!r} has a part after |. Give determinants of inefficiency in "
                "inefficiency_mean= or inefficiency_scale=, and a panel's entities in entity=."
            )
        if found := _vanishing(node, *operands):
            shown = formula.with_labels(_spelled(found[0]))
            raise ValueError(
                f"In {formula.text!r}, {shown} would vanish: {found[1]}. For arithmetic, wrap it "
                "in I(), as in I(log(x) ** 2) or I(log(x) - log(z))."
            )
