"""The reader's options, and its account of what it found, assumed and dropped."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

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
    """Return advice to pass an option, such as "pass spot=<number> (--spot)"."""
    flag = "column" if option == "columns" else option.replace("_", "-")
    return f"pass {option}={example} (--{flag})"


class Remedy(NamedTuple):
    """An option that may mend a fault, with an example of its value."""

    option: str
    example: str
    #: The words that go before the advice, such as "if the spot is right, ".
    condition: str = ""

    def error(self, fault: str) -> check.InputError:
        """Return an error that states the fault and advises this option."""
        message = f"{fault}; {self.condition}{advice(self.option, self.example)}"
        return check.InputError(message).advising(self.option)


class Drop(StrEnum):
    """A reason to drop a row or a quote. Its value is the key in `Quotes.dropped`."""

    NOT_A_QUOTE = "not a quote"
    NOT_AN_OPTION = "not an option"
    OTHER_UNDERLYING = "other underlying"
    OTHER_DATE = "other date"
    NO_STRIKE = "no strike"
    NO_EXPIRY = "no expiry"
    NO_TYPE = "no type"
    EXPIRED = "expired"
    PLACEHOLDER = "placeholder"
    ZERO_BID = "zero bid"
    NO_QUOTE = "no quote"
    STALE = "stale"
    CROSSED = "crossed"
    SPREADSHEET_ERROR = "a spreadsheet's error"
    REPEATED = "repeated"
    IN_THE_MONEY = "in the money"
    ARBITRAGE = "arbitrage"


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

    underlying: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    dropped: Counter[Drop] = field(default_factory=Counter)
    #: Pairs of an option that must be given, and the message that asks for it.
    _missing: list[tuple[str, str]] = field(default_factory=list)

    @property
    def is_vix(self) -> bool:
        """Whether the options are on the VIX."""
        return self.underlying == "VIX"

    def assume(self, text: str, *, warn: bool = False) -> None:
        """Record an assumption; with `warn`, one that may well move the vols."""
        self.assumptions.append(text)
        if warn:
            self.doubts.append(text)
            check.warn(text)

    def count_dropped(self, reason: Drop, count: int) -> None:
        """Record rows or quotes that are not used."""
        if count:
            self.dropped[reason] += count

    def lack(self, what: str, option: str, example: str) -> None:
        """Record something that is missing, and the option that supplies it."""
        self._missing.append((option, f"{what}: {advice(option, example)}"))

    def require_complete(self) -> None:
        """Raise one error that names all that is missing, so that one more try is enough."""
        if self._missing:
            options, messages = zip(*self._missing, strict=True)
            raise check.InputError("; ".join(messages)).advising(*options)
