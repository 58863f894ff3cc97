"""Parsing the text of flags: numbers, times, lists and ranges. `flag` names the flag in errors."""

import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np

from roughpricer._checks import InputError, shown, whole
from roughpricer._times import as_date, as_moment, evenly_spaced, tenor_years

_TIMESTAMP = r"[\d-]{10}[T ]\d\d:\d\d(:\d\d)?([-+]\d\d:\d\d|Z)?"


def number(flag: str, text: str) -> float:
    """Read one number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes numbers, got {shown(text)}") from None


def share(flag: str, text: str) -> float:
    """Read a decimal or a percentage."""
    return number(flag, text[:-1]) / 100 if text.endswith("%") else number(flag, text)


def vol(flag: str, text: str) -> float:
    """Read a decimal, or basis points such as 3bp."""
    return number(flag, text[:-2]) / 1e4 if text.lower().endswith("bp") else number(flag, text)


def time(flag: str, text: str) -> float | datetime.date:
    """Read a time: years, a fraction such as 1/365, a tenor such as 3m, or a date."""
    if (parsed := as_moment(text) or tenor_years(text)) is not None:
        return parsed
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / float(denominator) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"{flag} takes years or a tenor, such as 0.25, 1/365, 1w, 3m or 2y, or a date such as "
            f"2027-06-18, got {shown(text)}"
        ) from None


def series(flag: str, text: str | None, read: Any = number) -> list[Any] | None:
    """Read a list such as 1,2,5, in which low:high:count is evenly spaced values."""
    if text is None:
        return None
    values = []
    for item in text.split(","):
        match [item] if re.fullmatch(_TIMESTAMP, item) else item.split(":"):
            case [single]:
                values.append(read(flag, single))
            case [low, high, count]:
                size = whole(f"the count in {flag}", number(flag, count), 1, 100_000)
                spaced = evenly_spaced(flag, read(flag, low), read(flag, high), size)
                # Rounding makes a point that should be 0 exactly 0.
                values += spaced if read is time else np.round(spaced, 14).tolist()
            case _:
                raise InputError(f"{flag} takes a,b,c or low:high:count, got {shown(item)}")
    return values


def dates_or_file(text: str | None) -> list[str] | Path:
    """Read dates that are listed, or the name of a file that lists them."""
    items = text.split(",") if text else []
    return Path(text) if text and as_date(items[0]) is None else items


def pair(flag: str, text: str, example: str) -> tuple[str, str]:
    """Split name=value."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise InputError(f"{flag} takes the form {example}, got {shown(text)}")
    return name.strip(), value.strip()


def by_time(flag: str, text: str, example: str) -> tuple[list[Any], list[float]]:
    """Read time=value,time=value."""
    pairs = [pair(flag, item, example) for item in text.split(",")]
    return [time(flag, end) for end, _ in pairs], [number(flag, value) for _, value in pairs]
