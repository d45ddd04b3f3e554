"""Formulas that are valid, but do not mean what they seem to."""

import ast

from formulaic.parser.types import ASTNode, Token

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


def require_no_mistakes(formula: FormulaText) -> None:
    trees = [factor.tree for factor in formula.factors.values()]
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
