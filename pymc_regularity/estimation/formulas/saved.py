"""What a formula may do when its text comes from a file. docs/saving.md states these limits."""

from pymc_regularity.base.errors import PassAgainError

MAX_CHARACTERS = 20_000
MAX_BRACKETS = 20  # inside each other
MAX_DEPTH = 100  # of operations inside each other, in one factor
MAX_COLUMNS = 2_000  # also of terms, counted before any that repeat are merged
MAX_EXPANSION_STEPS = 1_000_000
MAX_CROSSED_CATEGORIES = 5  # in one term; finding its independent dummies takes 2 ** that steps
MAX_MATRIX_VALUES = 100_000_000


class SavedText(str):
    """A formula from a file. It is never run as Python, and the limits apply to it.

    The mark is on the text, so it goes wherever the text does: into pickles, and into new fits.
    """

    __slots__ = ()


def refuse_saved(text: str, cause: str) -> PassAgainError:
    shown = text if len(text) <= 200 else f"{text[:200]}..."
    return PassAgainError(
        f"The saved formula {shown!r} {cause}. If it is your own, pass it again: "
        "load(path, formula=...)."
    )


def limit_if_saved(text: str, size: float, limit: int, what: str) -> None:
    if isinstance(text, SavedText) and size > limit:
        raise refuse_saved(text, f"is past the limit of {limit:,} {what}")
