"""Tenors such as 3m, in years."""

import re

DAYS_PER_YEAR = 365
UNIT_YEARS = {"days": 1 / DAYS_PER_YEAR, "weeks": 7 / DAYS_PER_YEAR, "months": 1 / 12, "years": 1.0}
_PART = r"(\d+(?:[.,]\d+)?)\s*(d(?:ays?)?|w(?:eeks?|ks?)?|m(?:onths?|ths?|os?)?|y(?:ears?|rs?)?)\s*"
_PER_YEAR = {"d": (1, DAYS_PER_YEAR), "w": (7, DAYS_PER_YEAR), "m": (1, 12), "y": (1, 1)}


def tenor_years(text: str) -> float | None:
    """Return the length of a tenor such as 1w, 18M or 1y6m; None if `text` is not one."""
    text = text.strip().lower()
    if text in ("on", "o/n"):
        text = "1d"
    if len(text) > 30 or not re.fullmatch(f"(?:{_PART})+", text):
        return None
    return sum(
        float(count.replace(",", ".")) * _PER_YEAR[unit[0]][0] / _PER_YEAR[unit[0]][1]
        for count, unit in re.findall(_PART, text)
    )
