"""From a table of trades to positions."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from roughpricer import _checks as check
from roughpricer._times import day_of, in_years, tenor_years
from roughpricer.books.brokers import (
    listed_multiplier,
    listed_symbol,
    listed_words,
    require_agreement,
    side_of,
)
from roughpricer.books.cells import CellReader, bare, read_words, text_of
from roughpricer.books.columns import Columns, heading_row, underlying_of
from roughpricer.books.terms import CONTRACTS, make_contract, terms_of
from roughpricer.books.vocabulary import EXPORT_WORDS, NOTIONALS
from roughpricer.contracts.base import SCHEDULES, Contract
from roughpricer.quotes.symbols import Symbol
from roughpricer.tables.numbers import NumberReader
from roughpricer.tables.sheets import Cell, Sheet, limit
from roughpricer.tables.sources import read_sheets

MAX_TRADES = 10_000
_TIMES = ("maturity", "start")
_LEVEL_LISTS = ("call_levels", "coupon_levels")
_NOT_TERMS = (
    "id",
    "words",
    "quantity",
    "cash_notional",
    "multiplier",
    "underlying",
    "label",
    "action",
)
#: The contracts whose strike is a share or a vol, and so may have a percent sign.
_STRUCK_IN_PERCENT = ("forward-start", "variance-swap", "volatility-swap")
#: The contracts whose unit is 1, and not one of the underlying.
_ON_A_NOTIONAL = ("digital", "cliquet", "variance-swap", "volatility-swap", "autocallable")
_LISTED = ("european", "american", "vix-option")
_ON_THE_VIX = {"european": "vix-option", "future": "vix-future"}
_MOST_UNITS = 1e18


@dataclass(eq=False)
class Position:
    """A row of the table. It has a contract, or else a fault."""

    id: str
    labels: dict[str, str]
    type: str = ""
    quantity: float = float("nan")
    contract: Contract | None = None
    fault: str = ""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Conventions:
    """What a table of trades cannot say for itself."""

    today: datetime.date | None
    holidays: Sequence[datetime.date]
    day_first: bool | None
    decimal: str | None
    underlying: str  # the market's, if it is known
    forward: Callable[[Any], Any]


def read_positions(source: Any, conventions: Conventions) -> list[Position]:
    """Return a position for each row of every sheet that holds trades."""
    sheets = read_sheets(source)
    tables = [(sheet, at) for sheet in sheets if (at := heading_row(sheet)) is not None]
    if not tables:
        first = sheets[0].rows[0] if sheets and sheets[0].rows else []
        raise check.InputError(
            "the trades need headings such as id, type, strike, maturity and quantity, but start "
            f"with {check.shown(first)}"
        )
    for sheet in sheets:
        if (sheet.rows or sheet.fault) and all(sheet is not other for other, _ in tables):
            check.warn(
                f"the sheet {check.shown(sheet.name)} holds no table of trades, and is left out"
            )
    rows = sum(len(sheet.rows) - at - 1 for sheet, at in tables)
    if not rows:
        raise check.InputError("the table has its headings but no trades; add a row for each")
    limit("trades", rows, MAX_TRADES)
    positions = [p for sheet, at in tables for p in _Table(sheet, at, conventions).positions()]
    counts = Counter(position.id for position in positions)
    for position in positions:
        if counts[position.id] > 1:
            position.notes.append(f"{counts[position.id]} rows have this id, and all are counted")
    return positions


class _Table:
    """One sheet's trades."""

    def __init__(self, sheet: Sheet, header_row: int, conventions: Conventions) -> None:
        self._conventions = conventions
        self._columns = columns = Columns(sheet, header_row)
        self._check_columns()
        worded = (None, "id", "words", "underlying", "label", "action", *SCHEDULES)
        numbers = NumberReader(
            columns.cells([role for role in columns.by_role if role not in worded]),
            conventions.decimal,
            prefers_point=sheet.prefers_point,
        )
        listed = (re.split("[;|]", text_of(cell)) for cell in columns.cells([*_TIMES, *SCHEDULES]))
        times = [item for items in listed for item in items]
        self._reader = CellReader(numbers, times, conventions.day_first)

    def _check_columns(self) -> None:
        columns = self._columns
        unknown = {at for _, row in columns.rows for at in columns.filled(row, None)}
        if names := [columns.headings[at] for at in sorted(unknown) if columns.headings[at]]:
            check.warn(
                f"the columns {check.shown(names)} are no terms of a trade, and do not count; if "
                "one should, give it a heading from the manual"
            )
        trades = (row for _, row in columns.rows if not columns.is_no_trade(row))
        underlyings = {
            underlying_of(row[at]) for row in trades for at in columns.filled(row, "underlying")
        } - {"VIX"}
        if len(underlyings) > 1 and not self._conventions.underlying:
            check.warn(
                f"the trades name {len(underlyings)} underlyings, but all are valued on the one "
                "market; value each in a book of its own"
            )
        if not columns.has_sizes:
            check.warn("the trades have no column quantity, so each counts once")

    def positions(self) -> list[Position]:
        """Read every row that is a trade."""
        positions = []
        for line, row in self._columns.rows:
            if self._columns.is_no_trade(row):
                continue
            ids = [
                text_of(row[at])
                for at in self._columns.by_role.get("id", [])
                if row[at:] and row[at] != ""
            ]
            position = Position(ids[0] if ids else f"line {line}", self._columns.labels(row))
            try:
                with check.collecting(position.notes):
                    self._fill(position, row, line)
            except check.InputError as error:
                position.fault = str(error)
            positions.append(position)
        return positions

    def _fill(self, position: Position, row: list[Cell], line: int) -> None:
        self._columns.require_sound(row, line)
        symbol = listed_symbol(
            cell for at, cell in enumerate(row) if at not in self._columns.by_role.get("id", [])
        )
        terms = self._words(row, symbol)
        cells = {
            role: cell
            for role in self._columns.by_role
            if role
            and role not in _NOT_TERMS
            and (cell := self._columns.cell(row, role)) is not None
        }
        if "type" not in terms and "kind" not in terms and self._columns.is_export and not cells:
            terms["type"] = "stock"
        if "type" not in terms and "kind" not in terms:
            raise check.InputError(f"line {line} has no type; give one, such as european or asian")
        position.type = name = terms.pop("type", "barrier" if "direction" in terms else "european")
        check.one_of("the type", name, CONTRACTS)
        position.quantity = self._quantity(row, line, terms.pop("side", None))
        if name in _LISTED and not (symbol and symbol.coin):
            position.quantity *= self._unstated_multiplier(row, symbol, "strike" in cells)
        known = terms_of(name)
        if "exercises" in known and "exercises" not in cells and "fixings" in cells:
            cells["exercises"] = cells.pop("fixings")
        for term, cell in cells.items():
            if not (term in SCHEDULES and bare(cell) == "continuous"):
                terms[term] = self._term(name, term, cell, line)
        if symbol:
            day = datetime.date.fromisoformat(symbol.expiry[:10])
            require_agreement("strike", terms.setdefault("strike", symbol.strike), symbol.strike)
            if isinstance(stated := terms.setdefault("maturity", day), datetime.date):
                # Old symbols hold the Saturday after.
                require_agreement(
                    "maturity",
                    str(day_of(stated)),
                    str(day_of(stated) if 0 <= (day - day_of(stated)).days < 2 else day),
                )
        self._settle_loose_terms(name, terms, cells)
        today, holidays = self._conventions.today, self._conventions.holidays
        contract = make_contract(name, terms, today, holidays)
        if name not in _ON_A_NOTIONAL:
            position.quantity /= self._money_per_unit(row, name, terms)
        position.contract = contract

    def _unstated_multiplier(
        self, row: list[Cell], symbol: Symbol | None, has_terms: bool
    ) -> float:
        if self._columns.filled(row, "multiplier") or self._columns.filled(row, "cash_notional"):
            return 1.0
        headings = [
            bare(self._columns.headings[at]) for at in self._columns.filled(row, "quantity")
        ]
        if (symbol and not has_terms) or (self._columns.is_export and "contracts" in headings):
            return listed_multiplier(row)
        if symbol:
            check.warn(
                "it has a symbol but no multiplier, so its quantity is taken for units of the "
                "underlying; if it counts contracts, add a column multiplier"
            )
        return 1.0

    def _words(self, row: list[Cell], symbol: Symbol | None) -> dict[str, Any]:
        """Return the type, the kind, the side and the like."""
        words = [row[at] for at in self._columns.filled(row, "words")]
        if not symbol and self._columns.is_export:
            words = [cell for cell in words if bare(cell) not in EXPORT_WORDS]
        terms = listed_words(words, symbol) if symbol else read_words(words)
        for action in (row[at] for at in self._columns.filled(row, "action")):
            if (side := side_of(action)) is None:
                raise check.InputError(
                    f"the action {check.shown(action)} is neither a purchase nor a sale; give the "
                    "position's signed quantity, and clear it"
                )
            terms["side"] = side
        named = [
            *([symbol.root] if symbol else []),
            *(row[at] for at in self._columns.filled(row, "underlying")),
        ]
        kind = terms.get("type", "european")
        if (
            kind in _ON_THE_VIX
            and "VIX" in map(underlying_of, named)
            and self._conventions.underlying != "VIX"
        ):
            terms["type"] = _ON_THE_VIX[kind]
        if not terms.get("type", "").startswith("vix"):
            self._require_same_underlying(named)
        return terms

    def _require_same_underlying(self, named: list[Cell]) -> None:
        fitted = self._conventions.underlying
        if fitted and named and underlying_of(fitted) not in map(underlying_of, named):
            raise check.InputError(
                f"its underlying is {check.shown(named[0])}, but the fit is of {fitted}; value it "
                f"on a fit of its own, or write {fitted} if it is the same"
            )

    def _money_per_unit(self, row: list[Cell], name: str, terms: dict[str, Any]) -> float:
        """Return what the size of an option on the spot is to be divided by."""
        if self._columns.filled(row, "cash_notional"):
            if name == "forward-start" or not terms.get("strike"):
                raise check.InputError(
                    "cash_notional is turned into units at the strike, and this trade has no level "
                    "for one; give its quantity"
                )
            return float(terms["strike"])
        headings = (self._columns.headings[at] for at in self._columns.filled(row, "quantity"))
        for heading in (heading for heading in headings if bare(heading).startswith(NOTIONALS)):
            check.warn(
                f"{heading} is read as a number of units of the underlying; if it is an amount of "
                "money, put it in a column cash_notional"
            )
        return 1.0

    def _settle_loose_terms(self, name: str, terms: dict[str, Any], cells: dict[str, Cell]) -> None:
        """Allow for columns that a table fills in for every trade, or leaves empty."""
        known, today = terms_of(name), self._conventions.today
        if "kind" in known and "kind" not in terms:
            check.warn("the row says neither call nor put, so it is taken for a call")
        if name in ("future", "forward") and "strike" not in terms and "maturity" in terms:
            terms["strike"] = float(
                self._conventions.forward(max(in_years("maturity", terms["maturity"], today), 0))
            )
            check.warn("it has no strike, so it is struck at today's forward, and is worth 0")
        if name == "lookback":
            terms.setdefault("strike", None)
        if name != "autocallable" and terms.get("memory") is False:
            del terms["memory"]
        start = terms.get("start")
        has_begun = today is not None and start is not None and in_years("start", start, today) < 0
        if has_begun and tenor_years(text_of(cells.get("maturity", ""))):
            check.warn(f"the maturity {cells['maturity']} counts from today, not from the start")
        has_list = any(isinstance(terms.get(term), list) for term in SCHEDULES)
        by_frequency = any(isinstance(terms.get(term), str) for term in SCHEDULES)
        start_counts = name in ("lookback", "cliquet", "variance-swap", "volatility-swap")
        is_idle = has_list or (
            "start" not in known and (has_begun or start in (today, today and day_of(today), 0))
        )
        if is_idle and not (by_frequency or start_counts):
            terms.pop("start", None)

    def _quantity(self, row: list[Cell], line: int, side: str | None) -> float:
        amount = self._columns.cell(row, "quantity")
        multiplier = self._columns.cell(row, "multiplier")
        if (cash := self._columns.cell(row, "cash_notional")) is not None:
            if amount is not None:
                raise check.InputError("the row has both a quantity and a cash_notional; keep one")
            amount, multiplier = cash, None
        if amount is None and self._columns.has_sizes:
            raise check.InputError("the quantity is missing; give one")
        quantity = 1.0 if amount is None else self._reader.number("quantity", amount, line)
        if quantity < 0 and side == "long":
            raise check.InputError(f"the quantity is {quantity:g}, but the side is long; mend one")
        if multiplier is not None:
            factor = self._reader.number("multiplier", multiplier, line)
            quantity *= check.positive("multiplier", factor)
        return check.real(
            "quantity", -abs(quantity) if side == "short" else quantity, -_MOST_UNITS, _MOST_UNITS
        )

    def _term(self, name: str, term: str, cell: Cell, line: int) -> Any:
        if term in _TIMES:
            return self._reader.time(term, cell, line)
        if term in SCHEDULES:
            return self._reader.schedule(term, cell, line)
        if term in _LEVEL_LISTS:
            return self._reader.levels(term, cell, line)
        if term == "memory":
            return self._reader.truth(term, cell)
        is_level = term == "barrier" or (term == "strike" and name not in _STRUCK_IN_PERCENT)
        if is_level and "%" in text_of(cell):
            raise check.InputError(
                f"{term} is {check.shown(cell)}, which would move with each day's spot; give the "
                "level itself"
            )
        return self._reader.number(term, cell, line)
