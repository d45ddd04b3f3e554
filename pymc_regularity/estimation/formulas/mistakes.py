"""Formulas that are valid, but do not mean what they seem to."""

import ast
from collections.abc import Iterator

from pymc_regularity.estimation.formulas.text import FormulaText


def _operations(node: ast.AST) -> Iterator[ast.BinOp]:
    """Those outside any function, which combine terms and do no arithmetic."""
    if isinstance(node, ast.BinOp):
        yield node
        yield from _operations(node.left)
        yield from _operations(node.right)
    elif isinstance(node, ast.UnaryOp):
        yield from _operations(node.operand)


def _factors(node: ast.AST) -> list[str]:
    if isinstance(node, ast.BinOp):
        return _factors(node.left) + _factors(node.right)
    return [] if isinstance(node, ast.Constant) else [ast.unparse(node)]


def _vanishing(node: ast.BinOp) -> str | None:
    left = _factors(node.left)
    right = _factors(node.right)
    if isinstance(node.op, ast.Pow) and len(left) == 1:
        return "a power of one term is that term again"
    if isinstance(node.op, ast.Mult | ast.MatMult) and len(left) == 1 and left == right:
        return "a term times itself is that term again"
    if isinstance(node.op, ast.Sub) and not set(right) <= set(left):
        return "a minus removes a term, and this one is not there"
    return None


def require_no_mistakes(formula: FormulaText) -> None:
    for side in range(len(formula.sides)):
        tree = formula.tree(side)
        nodes = [] if tree is None else list(ast.walk(tree))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise ValueError(
                f"In {formula.text!r}, ^ inside a function is not a power. Write ** there, as in "
                "I(x ** 2)."
            )
    terms = formula.tree(-1)
    for node in [] if terms is None else _operations(terms):
        if isinstance(node.op, ast.BitOr):
            raise ValueError(
                f"{formula.text!r} has a part after |. Give determinants of inefficiency in "
                "inefficiency_mean= or inefficiency_scale=, and a panel's entities in entity=."
            )
        if cause := _vanishing(node):
            shown = formula.label(ast.unparse(node.right if isinstance(node.op, ast.Sub) else node))
            raise ValueError(
                f"In {formula.text!r}, {shown.replace(' @ ', ':')} would vanish: {cause}. For "
                "arithmetic, wrap it in I(), as in I(log(x) ** 2) or I(log(x) - log(z))."
            )
