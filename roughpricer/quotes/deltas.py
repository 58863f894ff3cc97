"""Strikes that are given as deltas."""

import re

import numpy as np
from scipy.special import ndtri

from roughpricer._arrays import Floats
from roughpricer.tables.sheets import Cell

CONVENTION = (
    "deltas are Black's forward deltas, with no premium adjustment, and at the money is the forward"
)
#: Stands for "at the money" among calls' deltas, which are all below it.
AT_THE_MONEY = 1.0
_SIZE = r"(?P<size>\d{0,2}[.,]?\d+)"
_MARK = r"(?:%|d|delta|\u03b4)"
_SIDE = r"(?P<side>p|c|put|call)"
_LABELS = [
    re.compile(pattern)
    for pattern in (
        rf"-?{_SIZE}{_MARK}*{_SIDE}{_MARK}?",
        rf"{_SIDE}{_MARK}?-?{_SIZE}{_MARK}*",
        rf"{_MARK}{_SIZE}{_SIDE}",
    )
]
SPREADS = re.compile(
    r"\d+\s*(?:d|delta)?\s*(?:rr|bf|fly|risk rev|str)|(?:rr|bf)\s*\d", re.IGNORECASE
)


def _without_vol(cell: Cell) -> str:
    """Return a heading such as "iv_25d_put" without its word for the vol."""
    return re.sub(
        r"(?:impl(?:ied)?[ _]?)?(?:volatility|i?vol|iv)", "", str(cell)[:40].lower()
    ).strip(" _")


def is_at_the_money(cell: Cell) -> bool:
    """Say whether a heading is ATM or the like."""
    return bool(
        re.fullmatch(r"atm[ -]?(f|fwd|forward|s|spot)?|at[ -]the[ -]money", _without_vol(cell))
    )


def labelled_delta(cell: Cell) -> float | None:
    """Return the delta in a heading such as 25P or "10D Call". A put's is negative."""
    text = re.sub(r"[\s_]", "", _without_vol(cell))
    for pattern in _LABELS:
        if match := pattern.fullmatch(text):
            size = float(match["size"].replace(",", "."))
            return (size if size < 1 else size / 100) * (-1 if match["side"][0] == "p" else 1)
    return None


def numbered_vols(headings: list[Cell]) -> list[Cell]:
    """Return a header with vol5 to vol95, as ORATS has them, as the deltas of calls.

    Moneyness is never that low. The ends, vol0 and vol100, have no strike.
    """
    matches = [re.fullmatch(r"(?:i?vol|iv)_?(\d{1,3})", str(cell).lower()) for cell in headings]
    sizes = [int(match[1]) for match in matches if match]
    if len(sizes) < 3 or 50 not in sizes or min(sizes) > 25 or not 75 <= max(sizes) <= 100:
        return headings
    # The vol at the money repeats vol50, at another strike.
    renamed: list[Cell] = ["" if is_at_the_money(cell) else cell for cell in headings]
    for at, match in enumerate(matches):
        if match:
            renamed[at] = f"{match[1]}C" if 0 < int(match[1]) < 100 else ""
    return renamed


def strikes_at(call_deltas: Floats, vols: Floats, maturities: Floats) -> Floats:
    """Return the strikes over the forward at which calls have these deltas."""
    total_vols = vols * np.sqrt(maturities)
    centred = call_deltas == AT_THE_MONEY
    depths = ndtri(np.where(centred, 0.5, call_deltas))
    return np.where(centred, 1.0, np.exp(total_vols**2 / 2 - depths * total_vols))
