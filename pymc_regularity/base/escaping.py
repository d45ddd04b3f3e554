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
_BREAKS_LATEX = re.compile(r"[&%$#_^]|^\s*[\[*]")
# Such as -1,200.5, -0.23*** (1e-3) or a dash. With no letters it can call nothing.
_FORMATTED_NUMBER = re.compile(r"[-+](?:[^a-zA-Z]|(?<=[\d.])[eE](?=[-+]?\d))*|-inf")


def for_latex(text: str) -> str:
    """Text with every special character escaped, so that LaTeX prints it as it is."""
    escaped = "".join(_LATEX.get(c, c if c.isprintable() else " ") for c in text)
    escaped = re.sub("-(?=-)", "-{}", escaped)  # two hyphens would be joined to a dash
    # At the start of a row, these would be read as options of the command that ended the last.
    return f"{{}}{escaped}" if escaped.lstrip().startswith(("[", "*")) else escaped


def for_latex_if_needed(text: str) -> str:
    """``for_latex``, but only for text that would not compile as it is.

    Text with a command or mathematics in it is taken to be LaTeX already, and is left alone.
    """
    is_latex = "\\" in text or text.count("$") >= 2
    return for_latex(text) if _BREAKS_LATEX.search(text) and not is_latex else text


def for_csv(text: str) -> str:
    """A CSV file cannot mark text as text, so what would be a formula gets an apostrophe."""
    start = text.lstrip()
    is_formula = start.startswith(("=", "+", "-", "@")) and not _FORMATTED_NUMBER.fullmatch(start)
    return f"'{text}" if is_formula else text
