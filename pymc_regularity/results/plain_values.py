"""Labels and settings as JSON that gives back their types.

JSON has no tuples or dates, and its keys are text. Each such value is written as
``{"__type__": name, "parts": [...]}``, and rebuilt by a function from the table here.
"""

from __future__ import annotations

import datetime
import json
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from pymc_regularity.base.types import Record
from pymc_regularity.results.file_limits import PastLimitError, require_at_most

MAX_NESTING = 100
MAX_EXPONENT = 400  # of a decimal, which pandas may turn into a whole number
_TAG = "__type__"
_AS_THEY_ARE = (str, float, int, bool, type(None))


def zone_name(zone: datetime.tzinfo | None) -> str | float | None:
    """A time zone's name, or its offset in seconds if that is fixed; else None."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    offset = None if zone is None else zone.utcoffset(None)
    return name or (None if offset is None else offset.total_seconds())


def zone_from(name: str | float) -> datetime.tzinfo:
    """The time zone that ``zone_name`` described."""
    if isinstance(name, str):
        return ZoneInfo(name)  # pandas would also take the path of any file
    return datetime.timezone(datetime.timedelta(seconds=name))


def _timestamp(text: str, zone: str | float | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone_from(zone))


def _decimal(text: str) -> Decimal:
    number = Decimal(text)
    require_at_most(abs(number.adjusted()), MAX_EXPONENT, "digits in a number")
    return number


_BUILDERS: dict[str, Callable[..., object]] = {
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "timestamp": _timestamp,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "decimal": _decimal,
    "bytes": bytes.fromhex,
    "uuid": UUID,
}


def _taken_apart(value: object) -> tuple[str, list[object]] | None:
    """The name of its builder, and that builder's arguments."""
    if value is pd.NA or value is pd.NaT:
        return ("NA" if value is pd.NA else "NaT"), []
    match value:
        case tuple():
            return "tuple", list(value)
        case Mapping():
            return "dict", [[key, item] for key, item in value.items()]
        case pd.Timestamp():
            return "timestamp", [value.isoformat(), zone_name(value.tzinfo)]
        case datetime.datetime():
            return "datetime", [value.isoformat()]
        case datetime.date():
            return "date", [value.isoformat()]
        case datetime.time():
            return "time", [value.isoformat()]
        case datetime.timedelta():
            return "timedelta", [pd.Timedelta(value).value]
        case pd.Period():
            return "period", [value.ordinal, value.freqstr]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case Decimal() | UUID():
            return ("uuid" if isinstance(value, UUID) else "decimal"), [str(value)]
        case bytes():
            return "bytes", [value.hex()]
    return None


def _plain(value: object) -> object:
    if type(value) in _AS_THEY_ARE:
        return value
    if isinstance(value, np.datetime64 | np.timedelta64):
        return _plain(pd.Index([value])[0])
    if isinstance(value, np.generic | np.ndarray) and not isinstance(value, np.longdouble):
        return _plain(value.tolist())
    if isinstance(value, list):
        return [item if type(item) in _AS_THEY_ARE else _plain(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) and key != _TAG for key in value):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, _AS_THEY_ARE):
        return value
    if (found := _taken_apart(value)) is None:
        return str(value)
    return {_TAG: found[0], "parts": _plain(found[1])}


def to_json(value: object) -> str:
    """A value as ASCII JSON. One of a type that cannot be rebuilt is kept as its text."""
    return json.dumps(_plain(value))


def _rebuilt(record: Record) -> object:
    return _BUILDERS[record[_TAG]](*record["parts"]) if _TAG in record else record


def _nesting_of(value: object) -> int:
    depth = 0
    level = [value]
    while containers := [item for item in level if isinstance(item, list | tuple | dict)]:
        depth += 1
        level = [
            item
            for each in containers
            for item in ([*each, *each.values()] if isinstance(each, dict) else each)
        ]
    return depth


def from_json(text: str) -> Any:
    """The value that ``to_json`` wrote. Text that is nested too deeply is refused."""
    try:
        value = json.loads(text, object_hook=_rebuilt)
    except RecursionError:
        raise PastLimitError(f"is past the limit of {MAX_NESTING} levels of nesting") from None
    require_at_most(_nesting_of(value), MAX_NESTING, "levels of nesting")
    return value
