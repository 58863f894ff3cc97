"""What the user said about a file, and the account of what the reader understood."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from roughpricer import _checks as check
from roughpricer._times import UNIT_YEARS

_CHOICES = {
    "kind": ("call", "put"),
    "values": ("prices", "vols", "coin"),
    "expiry_unit": tuple(UNIT_YEARS),
    "strike_unit": ("absolute", "thousandths", "spot", "forward", "delta"),
    "vol_unit": ("decimal", "percent"),
    "exercise": ("european", "american"),
    "decimal": (".", ","),
}


def advice(option: str, example: str) -> str:
    """Return the words that name an argument which settles a matter, and its flag."""
    flag = "column" if option == "columns" else option.replace("_", "-")
    return f"pass {option}={example} (--{flag})"


@dataclass(frozen=True)
class Options:
    """The keywords of `read_quotes`; None leaves a matter to the reader."""

    date: Any
    spot: float | None
    forwards: Any
    rate: float | None
    dividend: float | None
    underlying: str | None
    expiry: Any
    kind: str | None
    values: str | None
    expiry_unit: str | None
    strike_unit: str | None
    vol_unit: str | None
    day_first: bool | None
    decimal: str | None
    columns: Any
    sheet: str | None
    exercise: str | None
    cash_dividends: Any

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                check.one_of(name, getattr(self, name), choices)
        if self.spot is not None:
            check.positive("spot", self.spot)
        for name in ("rate", "dividend"):
            if getattr(self, name) is not None:
                check.real(f"{name} (a decimal: 5% is 0.05)", getattr(self, name), -1, 1)
        if self.day_first is not None:
            check.instance("day_first", self.day_first, bool)


@dataclass
class Account:
    """Facts found, assumptions made, quotes dropped, and what only the user can supply."""

    facts: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    _gaps: list[str] = field(default_factory=list)

    @property
    def is_vix(self) -> bool:
        """Whether the options are on the VIX."""
        return self.facts.get("underlying") == check.shown("VIX")

    def assume(self, text: str, *, warn: bool = False) -> None:
        """Record an assumption; with `warn`, one that may well move the vols."""
        self.assumptions.append(text)
        if warn:
            self.doubts.append(text)
            check.warn(text)

    def count_dropped(self, reason: str, count: int) -> None:
        """Record rows or quotes that are not used."""
        if count:
            self.dropped[reason] += count

    def lack(self, what: str, option: str, example: str) -> None:
        """Record something that is missing, and the option that supplies it."""
        self._gaps.append(f"{what}: {advice(option, example)}")

    def require_complete(self) -> None:
        """Name all that is missing in one message, so that one more try is enough."""
        if self._gaps:
            raise check.InputError("; ".join(self._gaps))
