"""The ways in which times are written as text, or coded as numbers.

A spelling turns one value into a date or a number, and raises ``ValueError`` if it cannot. The
functions here give every spelling that suits all of a column's values; there may be several.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_regularity.base.categories import bare_text
from pymc_regularity.base.types import Array

Split: TypeAlias = Callable[[Any], tuple[int, int]]  # a value's year, and its part of that year

YEARS = range(1700, 2200)  # that a code may begin with
DAY_COUNTS = (10_000, 80_000)  # a spreadsheet's numbers for the days of 1927 to 2119
CENTURY_GAP = 5  # times any other step: the jump back from the years 2000 on to those before
SPREADSHEET_EPOCH = datetime(1899, 12, 30)
PART_NAMES = {2: "half-years", 4: "quarters", 12: "months", 53: "ISO weeks"}
LETTERS = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 53}  # the parts in a year
MONTHS = "january february march april may june july august september october november december"
DATE_ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}

_CLOCK_TIME = re.compile(
    r"(?:t|,?\s+|:)(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?\s*(?:z|utc|[-+]\d\d:?\d\d)?$"
)
_DATE_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")


class Spelling(NamedTuple):
    """One way to read a column's values."""

    words: str  # as in "read as months"; empty for what needs no saying
    read: Callable[[Any], datetime | float]

    def __call__(self, values: Iterable[Any]) -> Array:
        """Floats, or ``datetime64[s]``."""
        times = [self.read(value) for value in values]
        return np.array(times, dtype="datetime64[s]" if isinstance(times[0], datetime) else float)

    def suits(self, value: Any) -> bool:
        """Whether it can read this value."""
        try:
            self.read(value)
        except (ValueError, OverflowError):
            return False
        return True


def _plain(label: object) -> str:
    return bare_text(str(label)).casefold()


def _groups(pattern: str | re.Pattern[str], label: object) -> re.Match[str]:
    if (match := re.fullmatch(pattern, _plain(label))) is None:
        raise ValueError(label)
    return match


def _that_suit(spellings: Iterable[Spelling], values: Sequence[Any]) -> list[Spelling]:
    return [each for each in spellings if all(map(each.suits, values))]


def _full_year(digits: str, first: int) -> int:
    """Two digits name a year of the century that begins at ``first``."""
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else first + (int(digits) - first) % 100


def _in_one_century(
    words: str, read: Callable[[int, Any], datetime | float], labels: Sequence[Any]
) -> list[Spelling]:
    """The spelling, if it suits, with the century that keeps two-digit years closest together."""

    def span(spelling: Spelling) -> float:
        return float(np.ptp(spelling(labels).astype(float)))

    centuries = [Spelling(words, partial(read, first)) for first in (1960, 1940, 1920, 1900)]
    if not _that_suit(centuries[:1], labels):
        return []
    suited = _that_suit(centuries, labels)
    least = min(map(span, suited))
    return [next(each for each in suited if span(each) <= 1.01 * least)]


# Numbers


def _number(value: Any) -> float:
    if not isinstance(value, str):
        return float(value)
    text = _plain(value)
    is_grouped = re.fullmatch(r"\d{1,3}([, ]\d{3})+", text)
    number = float(re.sub("[, ]", "", text) if is_grouped else text.replace(",", "."))
    if "_" in text or not np.isfinite(number):
        raise ValueError(value)
    return number


def _day_count(value: Any) -> datetime:
    if not DAY_COUNTS[0] <= (days := _number(value)) < DAY_COUNTS[1]:
        raise ValueError(value)
    return SPREADSHEET_EPOCH + timedelta(seconds=round(days * 86_400))


def _decimal_year(value: Any) -> datetime:
    year, fraction = divmod(_number(value), 1)
    if int(year) not in YEARS:
        raise ValueError(value)
    return datetime(int(year), 1, 1) + timedelta(days=365 * fraction)


NUMBERS = Spelling("", _number)
COUNTED_DAYS = Spelling("a count of days", _day_count)
DECIMAL_YEARS = Spelling("years with a fraction", _decimal_year)


# A year and a part of it


def _split_code(scale: int, base: int, value: Any) -> tuple[int, int]:
    """200112 has a scale of 1 and a base of 100; 2001.4 has 10 and 10."""
    number = _number(value) * scale
    year, part = divmod(round(number), base)
    if abs(number - round(number)) > 2e-4 * scale or year not in YEARS:  # single precision's error
        raise ValueError(value)
    return year, part


def _split_text(pattern: str, first: int, label: Any) -> tuple[int, int]:
    match = _groups(pattern, label)
    return _full_year(match["year"], first), int(match["part"])


def _count_of_parts(split: Split, per_year: int, value: Any) -> float:
    year, part = split(value)
    if not 1 <= part <= per_year:
        raise ValueError(value)
    return float(year * per_year + part)


def _part_of_year(split: Split, per_year: int, value: Any) -> datetime | float:
    """A date well inside it; or its number, if it is made of neither months nor ISO weeks."""
    count = _count_of_parts(split, per_year, value)
    year, part = split(value)
    if per_year == 53:
        return datetime.fromisocalendar(year, part, 4)
    if 12 % per_year:
        return count
    months = 12 // per_year
    return datetime(year, (part - 1) * months + months // 2 + 1, 15)


def _parts_spellings(
    split: Split, values: Sequence[Any], usual: Sequence[int], is_stated: bool = False
) -> list[Spelling]:
    """With the first of the ``usual`` counts of parts in a year that is enough.

    Unless that count ``is_stated``, years that all stop at an earlier part may have only so many.
    """
    try:
        years, parts = map(set, zip(*map(split, values), strict=True))
    except (ValueError, OverflowError):
        return []
    last = max(parts)
    counts = [count for count in usual if count >= last][:1]
    if counts == [53] and last < 53:
        counts.append(52)  # as Stata counts
    is_full = len(years) > 1 and last > 1 and parts == set(range(1, last + 1))
    if counts and is_full and not is_stated and last not in (*counts, *range(5, 12)):
        counts.append(last)
    spellings = (
        Spelling(PART_NAMES.get(n, f"{n} periods a year"), partial(_part_of_year, split, n))
        for n in counts
    )
    found = _that_suit(spellings, values)
    if counts == [53] and not found:  # a spreadsheet's WEEKNUM gives every year a 53rd
        return _that_suit(
            [Spelling("53 periods a year", partial(_count_of_parts, split, 53))], values
        )
    return found


def _coded_date(value: Any) -> datetime:
    year, rest = _split_code(1, 10_000, value)
    return datetime(year, *divmod(rest, 100))


def _coded_split_year(digits: int, first: int, value: Any) -> float:
    """199798, 19971998 and 9798 are 1997. The second year has so many ``digits``."""
    start, end = divmod(_number(value), 10**digits)
    if start % 1 or start < 0 or (start + 1) % 10**digits != end:
        raise ValueError(value)
    return float(_full_year(f"{start:02.0f}", first))


def _two_digit_year(first: int, value: Any) -> float:
    if (number := _number(value)) not in range(100):
        raise ValueError(value)
    return float(_full_year(f"{number:02.0f}", first))


def _two_digit_month(first: int, value: Any) -> datetime:
    """9912 is December 1999, and 1 January 2000."""
    year, month = divmod(_number(value), 100)
    if month % 1:
        raise ValueError(value)
    return datetime(int(_two_digit_year(first, year)), int(month), 15)


def _short_year_spellings(numbers: Sequence[Any]) -> list[Spelling]:
    """Of codes with a year of two digits, where their steps show that they are no plain count."""
    distinct = np.unique(numbers)
    steps = np.diff(distinct)
    if len(distinct) < 3:
        return []
    for digits in (2, 4):
        if found := _in_one_century("split years", partial(_coded_split_year, digits), numbers):
            return found
    # From 99 to 0 must be a step like the others, and the way back far longer.
    if 0 < distinct[0] + 100 - distinct[-1] <= np.sort(steps)[-2] < steps.max() / CENTURY_GAP:
        return _in_one_century("years of two digits", _two_digit_year, numbers)
    passes_a_new_year = np.isin((distinct[distinct % 100 == 12] + 89) % 10_000, distinct).any()
    return _in_one_century("yymm", _two_digit_month, numbers) if passes_a_new_year else []


def code_spellings(numbers: Sequence[float]) -> list[Spelling]:
    """Of 20011231, 200112, 20014, 2001.4, 200102 and the like. Plain numbers have none."""
    found = _short_year_spellings(numbers)
    found = found or _that_suit([Spelling("yyyymmdd", _coded_date)], numbers)
    found = found or _parts_spellings(partial(_split_code, 1, 100), numbers, [12, 53])
    steps = np.diff(np.unique(numbers))
    # Counts of days have five digits too, and a few may end in 1 to 4 by chance.
    if not found and (not len(steps) or steps.min() <= 10):
        found = _parts_spellings(partial(_split_code, 1, 10), numbers, [4])
    if not found and (not len(steps) or np.abs(steps - steps.round()).max() > 0.005):
        found = _parts_spellings(partial(_split_code, 10, 10), numbers, [4])
        found = found or _parts_spellings(partial(_split_code, 100, 100), numbers, [12])
    return found


def _lettered_part(pattern: str, per_year: int, first: int, label: Any) -> datetime | float:
    return _part_of_year(partial(_split_text, pattern, first), per_year, label)


def _lettered_spellings(labels: Sequence[str]) -> list[Spelling]:
    """Of 2001Q1, 2001m3, 2001-W05, Q1 2001 and 1Q01."""
    year, part, gap = r"(?:fy ?)?'?(?P<year>\d{4}|\d\d)", r"(?P<part>\d\d?)", r"[-/:._ ]*"
    for letter, count in LETTERS.items():
        for pattern in (
            f"{year}{gap}{letter}{part}",
            f"{letter}{part}[-/:._ ]+{year}",
            f"(?P<part>\\d){letter}{gap}{year}",
        ):
            if count == 53:
                found = _parts_spellings(partial(_split_text, pattern, 1960), labels, [53], True)
            else:
                read = partial(_lettered_part, pattern, count)
                found = _in_one_century(PART_NAMES[count], read, labels)
            if found:
                return found
    return []


def _unlettered_spellings(labels: Sequence[str]) -> list[Spelling]:
    """Of 2001-03, 03/2001 and 2001:4. A part with a leading zero is a month."""
    year, part, gap = r"(?P<year>\d{4})", r"(?P<part>\d\d?)", "[-/:._ ]"
    is_padded = all(len(_plain(label)) == len("2001-03") for label in labels)
    for pattern in (year + gap + part, part + gap + year):
        split = partial(_split_text, pattern, 0)
        if found := _parts_spellings(split, labels, [12] if is_padded else [4, 12], is_padded):
            return found
    return []


# Years, and numbered labels


def _fiscal_year(first: int, label: Any) -> float:
    return float(_full_year(_groups(r"[fc]y[-_ ']*(\d+)", label)[1], first))


def _split_year(first: int, label: Any) -> float:
    """2001/02 is 2001."""
    start, end = _groups(r"(?:fy ?)?(\d{4}|\d\d) ?[-/\u2013] ?(\d{4}|\d\d)", label).groups()
    year = _full_year(start, first)
    if _full_year(end, year) != year + 1:
        raise ValueError(label)
    return float(year)


def _numbered(around: tuple[str, str], label: Any) -> float:
    before, number, after = _groups(_NUMBERED, label).groups()
    if (before.strip(), after.strip()) != around:
        raise ValueError(label)
    return float(number)


def numbered_spellings(labels: Sequence[str]) -> list[Spelling]:
    """Of labels that differ only in one number, such as "wave 03"."""
    if (match := _NUMBERED.fullmatch(_plain(labels[0]))) is None:
        return []
    around = match[1].strip(), match[3].strip()
    return _that_suit([Spelling("", partial(_numbered, around))], labels)


# Dates


def _month_named(word: str) -> int:
    for number, name in enumerate(MONTHS.split(), 1):
        if len(word) >= 3 and name.startswith(word):
            return number
    raise ValueError(word)


def _date(order: str, first: int, label: Any) -> datetime:
    """A year of four digits in front, or a month's name, decides the order by itself."""
    text, time_of_day = _plain(label), timedelta()
    if clock := _CLOCK_TIME.search(text):
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        hour = hour % 12 + 12 * (clock[4] == "pm") if clock[4] else hour
        text, time_of_day = text[: clock.start()], timedelta(0, 3600 * hour + 60 * minute + second)
    fields = re.findall(r"\d+|[^\W\d_]+", _DATE_FILLERS.sub("", text))
    numerals = [field for field in fields if field.isdecimal()]
    if len(numerals) == len(fields) - 1 and len(numerals) in (1, 2):
        month = str(_month_named(next(field for field in fields if field not in numerals)))
        numerals = ["15", *numerals] if len(numerals) == 1 else numerals
        fields, order = [numerals[0], month, numerals[1]], "dmy"
        order = "ymd" if len(numerals[0]) == 4 else order
    elif len(numerals) != 3 or len(fields) != 3:
        raise ValueError(label)
    elif len(fields[0]) == 4:
        order = "ymd"
    elif order == "ymd" and "-" not in text:  # 01/02/03 does not begin with its year
        raise ValueError(label)
    named = dict(zip(order, fields, strict=True))
    return datetime(_full_year(named["y"], first), int(named["m"]), int(named["d"])) + time_of_day


def text_spellings(labels: Sequence[str]) -> list[Spelling]:
    """Of years, their parts and dates, written as text."""
    return (
        _in_one_century("", _fiscal_year, labels)
        or _in_one_century("", _split_year, labels)
        or _lettered_spellings(labels)
        or _unlettered_spellings(labels)
        or [
            spelling
            for order, words in DATE_ORDERS.items()
            for spelling in _in_one_century(words, partial(_date, order), labels)
        ]
    )
