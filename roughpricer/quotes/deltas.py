"""Reading headings such as 25P and ATM, and turning deltas into strikes, for grids of vols."""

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
#: The headings of risk reversals, butterflies and strangles, such as 25RR.
SPREADS = re.compile(
    r"\d+\s*(?:d|delta)?\s*(?:rr|bf|fly|risk rev|str)|(?:rr|bf)\s*\d", re.IGNORECASE
)


def _without_vol(cell: Cell) -> str:
    """Return a heading such as "iv_25d_put" without its word for the vol."""
    return re.sub(
        r"(?:impl(?:ied)?[ _]?)?(?:volatility|i?vol|iv)", "", str(cell)[:40].lower()
    ).strip(" _")


def is_at_the_money(cell: Cell) -> bool:
    """Return whether a heading is ATM or the like."""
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
    """Return a header in which ORATS's vol5 to vol95 are renamed as calls' deltas, 5C to 95C.

    No moneyness is as low as these numbers go. The ends, vol0 and vol100, have no strike.
    """
    matches = [re.fullmatch(r"(?:i?vol|iv)_?(\d{1,3})", str(cell).lower()) for cell in headings]
    sizes = [int(match[1]) for match in matches if match]
    if len(sizes) < 3 or 50 not in sizes or min(sizes) > 25 or not 75 <= max(sizes) <= 100:
        return headings
    # The vol at the money repeats vol50, at another strike.
    renamed: list[Cell] = ["" if is_at_the_money(cell) else cell for cell in headings]
    for column, match in enumerate(matches):
        if match:
            renamed[column] = f"{match[1]}C" if 0 < int(match[1]) < 100 else ""
    return renamed


def strikes_at(call_deltas: Floats, vols: Floats, maturities: Floats) -> Floats:
    """Return the strikes over the forward at which calls have these forward deltas.

    This inverts delta = N(d1): K / F = exp(v**2 / 2 - d1 v), where v is the total vol.
    """
    total_vols = vols * np.sqrt(maturities)
    centred = call_deltas == AT_THE_MONEY
    d1 = ndtri(np.where(centred, 0.5, call_deltas))
    return np.where(centred, 1.0, np.exp(total_vols**2 / 2 - d1 * total_vols))
