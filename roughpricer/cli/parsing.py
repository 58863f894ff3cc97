"""Lists, ranges and tenors in flags."""

import math

import numpy as np

from roughpricer._checks import InputError, shown, whole
from roughpricer._times import tenor_years


def number(flag: str, text: str) -> float:
    """Read one number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes numbers, got {shown(text)}") from None


def years(flag: str, text: str) -> float:
    """Read a time: years, a fraction such as 1/365, or a tenor such as 3m."""
    if (tenor := tenor_years(text)) is not None:
        return tenor
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"{flag} takes years or a tenor, such as 0.25, 1/365, 1w, 3m or 2y, got {shown(text)}"
        ) from None


def series(flag: str, text: str | None, *, times: bool = False) -> list[float] | None:
    """Read a list such as 1,2,5, in which low:high:count is evenly spaced values."""
    if text is None:
        return None
    read, values = years if times else number, list[float]()
    for item in text.split(","):
        match item.split(":"):
            case [single]:
                values.append(read(flag, single))
            case [low, high, count]:
                size = whole(f"the count in {flag}", number(flag, count), 1, 100_000)
                ends = read(flag, low), read(flag, high)
                spaced = np.linspace(*ends, size) if math.isfinite(sum(ends)) else np.array(ends)
                values += (spaced if times else spaced.round(14)).tolist()  # so that 0 is 0
            case _:
                raise InputError(f"{flag} takes a,b,c or low:high:count, got {shown(item)}")
    return values


def pair(flag: str, text: str, example: str) -> tuple[str, str]:
    """Split name=value."""
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise InputError(f"{flag} takes the form {example}, got {shown(text)}")
    return name.strip(), value.strip()


def by_time(flag: str, text: str, example: str) -> tuple[list[float], list[float]]:
    """Read time=value,time=value."""
    pairs = [pair(flag, item, example) for item in text.split(",")]
    return [years(flag, time) for time, _ in pairs], [number(flag, value) for _, value in pairs]
