"""Writing a label so that LaTeX or a spreadsheet shows it, and does not act on it."""

import re

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    # LaTeX's default font has other signs in the places of these.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_NUMBER = re.compile(r"[-+][\d.]+(?:[eE][-+]?\d+)?%?")


def for_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(c, c if c.isprintable() else " ") for c in text)
    escaped = re.sub("-(?=-)", "-{}", escaped)  # two hyphens would be joined to a dash
    # At the start of a row, these would be read as options of the command that ended the last.
    return f"{{}}{escaped}" if escaped.lstrip().startswith(("[", "*")) else escaped


def for_latex_unless_written_in_it(text: str) -> str:
    is_latex = "\\" in text or text.count("$") >= 2
    return text if is_latex else for_latex(text)


def for_csv(text: str) -> str:
    """A CSV file cannot mark text as text, so what would be a formula gets an apostrophe."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text
