"""Warnings about data that can be fitted, but are probably not what the user meant."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataWarning, warn

TOTAL_SLACK = 2e-3  # a printed total may miss the sum of printed entries by their rounding
FEW_BUYERS = 5  # about the coefficients of one good's equation
LARGEST_LOG = 50.0  # no price or amount has so large a logarithm
# Words that begin as a logarithm's name would: land, liquefied natural gas, timber, and English.
_NO_LOG = r"lnd.*|lng(price)?|log(s|g(ed|ers?|ing)|i(c|cs|cal|ns?|t)|isti.*|os?|an|books?|wood)"
_TIMBER = {"saw", "pulp", "veneer", "ply", "peeler", "timber", "wood", "softwood", "hardwood"}
_LOGGED = r"(p|prices?|exp|expenditure|cost|income|wage|output)(log|ln)"


def _words(name: str) -> list[str]:
    """The runs of letters in a name, split at capitals too, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]


def is_named_as_log(name: str) -> bool:
    """Whether a column's name plainly says that it is a logarithm, as ``lnY`` and ``log_cost`` do.

    Results depend on it, so it must not take ``saw_log`` or ``LNG`` for one.
    """
    if re.match(r"(lng|LNG)(?![a-zA-Z])", str(name)):
        return False
    return bool(re.match(r"(?i:ln)(?!d)|(?i:log)[_.\s(]|log[A-Z]|log[a-rt-z]$", str(name)))


def may_be_named_as_log(name: str) -> bool:
    """Whether a name is like a logarithm's, as ``logexp`` and ``price1_ln`` are. For warnings."""
    words = _words(name)
    if words == ["log"] or _TIMBER.intersection(words):
        return is_named_as_log(name)
    return is_named_as_log(name) or any(
        re.fullmatch(rf"(ln|log).*|{_LOGGED}", word) and not re.fullmatch(_NO_LOG, word)
        for word in words
    )


def warn_of_totals(data: pd.DataFrame) -> None:
    """Warn of a row that is the sum of all the others, in at least two columns."""
    numbers = data.select_dtypes("number")
    values = numbers.to_numpy(dtype=float)
    others = values.sum(axis=0) - values
    summed = (np.abs(values - others) < TOTAL_SLACK * others) & ((values > 0).sum(axis=0) > 3)
    if (totals := summed.sum(axis=1) >= 2).any():
        warn(
            f"In {name_rows(data.index, totals)}, {list(numbers.columns[summed[totals][0]])} equal "
            "the sum of all the other rows. If that is a row of totals, drop it: it is being "
            "fitted as an observation.",
            DataWarning,
        )


def warn_of_repeats(data: pd.DataFrame, only_if_all: bool = False) -> None:
    """Warn of rows that repeat an earlier one.

    With ``only_if_all``, it warns only if every row has a copy. That is for few or rounded columns,
    where some rows agree by chance.
    """
    repeated = data.duplicated().to_numpy()
    if repeated.any() and (not only_if_all or data.duplicated(keep=False).all()):
        warn(
            f"{repeated.sum()} of {len(data)} rows repeat an earlier row in every column used "
            f"({name_rows(data.index, repeated)}). Each counts as an independent observation, "
            "which overstates the precision. If they are copies, use drop_duplicates().",
            DataWarning,
        )


def rarely_bought(goods: pd.DataFrame) -> list[str]:
    """A message for each column of shares or quantities that is zero in all but a few rows."""
    return [
        f"{name!r} is zero in all but {name_rows(goods.index, bought)}, so the estimates and "
        "intervals for that good cannot be trusted. Leave it out, or merge it with another."
        for name, bought in zip(goods.columns, goods.to_numpy().T != 0, strict=True)
        if 0 < bought.sum() <= min(FEW_BUYERS, len(goods) / 4)
    ]


def _plain_label(text: str) -> str:
    """Without what typing and exports vary: case, Unicode form, spacing and a closing stop."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return " ".join("".join(c if c.isprintable() else " " for c in folded).split()).rstrip(".")


def warn_of_twin_labels(data: pd.DataFrame) -> None:
    """Warn of two spellings of one entity or category, which would be fitted as two."""
    for name, column in data.select_dtypes(exclude=["number", "datetime"]).items():
        spellings: dict[str, str] = {}
        for label in (value for value in column.unique() if isinstance(value, str)):
            if (first := spellings.setdefault(_plain_label(label), label)) != label:
                warn(
                    f"Column {name!r} has both {first!a} and {label!a}, which count as different. "
                    "If they are the same, correct the spelling.",
                    DataWarning,
                )
                break


def warn_of_logs(columns: Sequence[str], data: pd.DataFrame | None = None) -> None:
    """Warn of columns that are named as logarithms, unless their ``data`` are too large."""
    if data is not None:
        columns = [name for name in columns if data[name].max() < LARGEST_LOG]
    if named := [name for name in columns if may_be_named_as_log(name)]:
        warn(
            f"By their names, {named} may already be logarithms. The form takes levels, and "
            "takes any logs itself.",
            DataWarning,
        )


def _is_named_as_price(name: str, partner: str) -> bool:
    """As ``wage``, ``pK`` and ``rice_p`` are, or ``pseed`` beside ``seed``."""
    says_so = {"p", "price", "prices", "wage", "wages"}.intersection(_words(name))
    other = str(partner).casefold()
    return bool(says_so) or str(name).casefold() in (f"p{other}", f"{other}p")


def warn_of_swapped_roles(prices: Sequence[str], quantities: Sequence[str]) -> None:
    """Warn if most quantities are named as prices, and no price is.

    Their products are the same either way, so the accounts cannot tell.
    """
    most = sum(map(_is_named_as_price, quantities, prices)) > len(prices) / 2
    if most and not any(map(_is_named_as_price, prices, quantities)):
        warn(
            f"By their names, the quantities {list(quantities)} are prices. The form takes the "
            f"prices, and was given {list(prices)}: the two lists may be swapped.",
            DataWarning,
        )


def _shared_start(texts: Sequence[str]) -> int:
    return len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))))


def _stems(names: Sequence[str]) -> list[str]:
    """What is left of each name without the prefix and the suffix that all of them share."""
    texts = [str(name).casefold() for name in names]
    start = _shared_start(texts)
    end = _shared_start([text[start:][::-1] for text in texts])
    return [text[start : len(text) - end] for text in texts]


def warn_of_order(prices: Sequence[str], labels: Sequence[str], paired: Sequence[str]) -> None:
    """Warn if the names of the ``paired`` columns match the prices', but in another order."""
    stems = _stems(paired)
    for wanted in (_stems(prices), _stems(labels)):
        if wanted == stems:
            return
        if sorted(wanted) == sorted(stems) and len(set(stems)) == len(stems):
            warn(
                f"The columns {list(paired)} are paired by position with the prices "
                f"{list(prices)}. By their names, you may mean "
                f"{[paired[stems.index(stem)] for stem in wanted]}.",
                DataWarning,
            )
            return
