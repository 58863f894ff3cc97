"""Reading a table of trades, from a desk or a broker, into positions with checked contracts."""

import datetime
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from roughpricer import _checks as check
from roughpricer._times import day_of, in_years, tenor_years
from roughpricer.books.cells import CellReader, bare, text_of
from roughpricer.books.columns import WORDED, Columns, Row
from roughpricer.books.events import require_held
from roughpricer.books.headings import Renames, Table, checked_renames, tables_in
from roughpricer.books.instruments import (
    listed_root,
    names_in,
    settlement_in,
    side_in,
    type_of,
    words_in,
)
from roughpricer.books.position import Position
from roughpricer.books.repeats import counted_once
from roughpricer.books.sizes import Sizer
from roughpricer.books.terms import make_contract, terms_of
from roughpricer.books.underlyings import set_other_underlyings_aside
from roughpricer.books.vocabulary import SIZES
from roughpricer.contracts.base import SCHEDULES
from roughpricer.contracts.schedules import checked_holidays
from roughpricer.model.market import Market, maturities_in, now_of
from roughpricer.model.origin import origin_of
from roughpricer.quotes.symbols import index_and_settlement
from roughpricer.tables.numbers import NumberReader
from roughpricer.tables.sheets import Cell, limit
from roughpricer.tables.sources import read_sheets

#: A bound on the time and the memory that one table can ask for. Its size is a judgement.
MAX_TRADES = 10_000
_TIMES = ("maturity", "start")
_LEVEL_LISTS = ("call_levels", "coupon_levels")
#: The roles whose cells are text, and so say nothing of the table's decimal mark.
_TEXTS = (None, "id", *WORDED, "underlying", "label", "action", "settlement", "status", "depth")
_NOT_TERMS = (*_TEXTS, *SIZES, "multiplier")
#: The contracts whose strike is a ratio, a variance or a vol, and so may have a percent sign.
_STRUCK_IN_PERCENT = ("forward-start", "variance-swap", "volatility-swap")


@dataclass(frozen=True)
class Conventions:
    """What a table of trades cannot say for itself."""

    market: Market  # its origin has the underlying and the listings of any quotes behind it
    holidays: Sequence[datetime.date]
    day_first: bool | None
    decimal: str | None
    underlying: str | None
    renames: Renames

    @classmethod
    def checked(
        cls,
        market: Market,
        holidays: Any,
        day_first: Any,
        decimal: Any,
        underlying: Any,
        columns: Any,
    ) -> "Conventions":
        """Return the conventions from a user's arguments, which are checked here."""
        if day_first is not None:
            check.instance("day_first", day_first, bool)
        if decimal is not None:
            check.one_of("decimal", decimal, ".,")
        if underlying is not None:
            check.instance("underlying", underlying, str)
        days_off = checked_holidays(holidays)
        renames = checked_renames(columns)
        return cls(market, days_off, day_first, decimal, underlying, renames)


def read_positions(source: Any, conventions: Conventions) -> list[Position]:
    """Return a position for each trade of every sheet.

    A row is valued only if its underlying, side, size and multiplier are all understood.
    """
    sheets = read_sheets(source)
    by_sheet = [list(tables_in(sheet, conventions.renames)) for sheet in sheets]
    if not any(by_sheet):
        first = check.shown(sheets[0].rows[0] if sheets and sheets[0].rows else [])
        named = check.shown([column for _, column in conventions.renames])
        raise check.InputError(
            f"no row has all of the columns {named}, with a type or a symbol; the first is {first}"
            if conventions.renames
            else "the trades need headings such as id, type, strike, maturity and quantity, but "
            f"start with {first}; name them, as in "
            "columns={'symbol': 1, 'quantity': 2} (--column)"
        )
    for sheet, tables in zip(sheets, by_sheet, strict=True):
        if (sheet.rows or sheet.fault) and not tables:
            check.warn(
                f"the sheet {check.shown(sheet.name)} holds no table of trades, and is left out"
            )
    limit("trades", sum(len(table.rows) for tables in by_sheet for table in tables), MAX_TRADES)
    positions = []
    for sheet, tables in zip(sheets, by_sheet, strict=True):
        readers = [_TableReader(table, sheet.prefers_point, conventions) for table in tables]
        positions += counted_once(list(_positions_in(readers)))
    if not positions:
        raise check.InputError("the table has its headings but no trades; add a row for each")
    fitted = origin_of(conventions.market).underlying
    set_other_underlyings_aside(positions, fitted, conventions.underlying)
    counts = Counter(position.id for position in positions)
    for position in positions:
        if counts[position.id] > 1:
            position.notes.append(f"{counts[position.id]} rows have this id, and all are counted")
    return positions


def _positions_in(tables: Sequence["_TableReader"]) -> Iterator[Position]:
    """Yield the positions of a sheet's tables.

    If any table lists holdings, the rows of the other kinds get a fault, as they may repeat them.
    So do those of a later table with no sizes.
    """
    are_holdings = [t.columns.has_sizes and not t.columns.lists_transactions for t in tables]
    for section, table in enumerate(tables):
        is_apart = any(are_holdings) or (section and not table.columns.has_sizes)
        for position in table.positions(section):
            if is_apart and not are_holdings[section]:
                position.contract = None  # so that it is set against no other row
                position.fault = (
                    "its table is not one of holdings, and may repeat another in the sheet; keep "
                    "one table"
                )
            yield position


def _require_agreement(name: str, stated: object, by_symbol: object) -> None:
    if stated != by_symbol:
        raise check.InputError(
            f"the {name} is {check.shown(stated)}, but its symbol says {check.shown(by_symbol)}; "
            "mend one"
        )


class _TableReader:
    """Reads one table's trades."""

    def __init__(self, table: Table, prefers_point: bool, conventions: Conventions) -> None:
        self._conventions = conventions
        self._today = now_of(conventions.market)
        self._quoted = origin_of(conventions.market)
        self.columns = columns = Columns(table)
        unknown = {column for row in columns.rows for column in row.filled(None)} - {
            *columns.naming
        }
        if names := [
            columns.headings[column] for column in sorted(unknown) if columns.headings[column]
        ]:
            check.warn(
                f"the columns {check.shown(names)} are no terms of a trade, and do not count; if "
                "one should, name it with columns (--column)"
            )
        if not columns.has_sizes:
            check.warn("the trades have no column quantity, so each counts once")
        numbers = NumberReader(
            columns.cells([role for role in columns.by_role if role not in (*_TEXTS, *SCHEDULES)]),
            conventions.decimal,
            prefers_point=prefers_point,
        )
        listed = (re.split("[;|]", text_of(cell)) for cell in columns.cells([*_TIMES, *SCHEDULES]))
        times = [item for items in listed for item in items]
        self._reader = CellReader(numbers, times, conventions.day_first)

    def positions(self, section: int) -> Iterator[Position]:
        """Yield every row that is a trade."""
        banner = ""
        for row in self.columns.rows:
            if not row.is_trade:
                texts = [text_of(cell) for cell in row.all_cells if cell != ""]
                banner = texts[0] if len(texts) == 1 else banner
                continue
            cells = row.all_cells
            ids = (
                cells[column]
                for column in self.columns.by_role.get("id", [])
                if column < len(cells)
            )
            name = next((text_of(cell) for cell in ids if cell != ""), None)
            position = Position(name or f"line {row.line}", row.labels, level=(section, row.depth))
            position.names = list(map(text_of, names_in(row)))
            position.account = row.account
            try:
                with check.collecting(position.notes):
                    self._fill(position, row, banner)
            except check.InputError as error:
                position.set_aside(str(error))
            yield position

    def _fill(self, position: Position, row: Row, banner: str) -> None:
        """Set a position's type, contract and quantity from its row, or raise `InputError`."""
        row.require_sound()
        terms = words_in(row)
        side = terms.pop("side", None)
        cells = {
            role: cell
            for role in self.columns.by_role
            if role and role not in _NOT_TERMS and (cell := row.cell(role)) is not None
        }
        position.type = name = type_of(row, terms, bool(cells), self._quoted)
        if "exercises" in terms_of(name) and "exercises" not in cells and "fixings" in cells:
            cells["exercises"] = cells.pop("fixings")
        for term, cell in cells.items():
            if not (term in SCHEDULES and bare(cell) == "continuous"):
                terms[term] = self._term(name, term, cell, row.line)
        self._take_listed_terms(row, name, terms)
        self._settle_loose_terms(name, terms, cells)
        position.contract = make_contract(name, terms, self._today, self._conventions.holidays)
        if not self._has_matured(position):  # a matured trade is worth 0, whether held or not
            require_held(row, position)
        side = side_in(row, side, banner)
        position.quantity = Sizer(row, self._reader, name, terms).units(side)

    def _has_matured(self, position: Position) -> bool:
        maturity = getattr(position.contract, "maturity", None)
        today = self._today
        return bool(
            isinstance(maturity, datetime.date) and today and day_of(maturity) < day_of(today)
        )

    def _take_listed_terms(self, row: Row, name: str, terms: dict[str, Any]) -> None:
        """Add a symbol's terms to `terms`, and the time of day at which a listed option settles."""
        by_symbol = bool(row.symbol) and "maturity" not in terms
        for symbol in row.symbols:
            moment = datetime.datetime.fromisoformat(symbol.expiry)
            day = moment.date()
            is_timed = symbol.coin and isinstance(self._today, datetime.datetime)
            _require_agreement("kind", terms["kind"][0].upper(), symbol.kind)
            _require_agreement("strike", terms.setdefault("strike", symbol.strike), symbol.strike)
            stated = terms.setdefault("maturity", moment if is_timed else day)
            # An old symbol gives the Saturday after the expiry, so it may be one day later.
            if isinstance(stated, datetime.date) and (day - day_of(stated)).days != 1:
                _require_agreement("maturity", str(day_of(stated)), str(day))
        expiry = terms.get("maturity")
        if type(expiry) is datetime.date and name in ("european", "american"):
            root = listed_root(row)
            settlement = settlement_in(row) or index_and_settlement(root)[1]
            listings = self._quoted.listings
            terms["maturity"] = listings.expiry_of(expiry, root, settlement, by_symbol=by_symbol)

    def _settle_loose_terms(self, name: str, terms: dict[str, Any], cells: dict[str, Cell]) -> None:
        """Fill in terms that a table left empty, and drop those that do not apply to this type."""
        known = terms_of(name)
        today = self._today
        if "kind" in known and "kind" not in terms:
            check.warn("the row says neither call nor put, so it is taken for a call")
        if name in ("future", "forward") and "strike" not in terms and "maturity" in terms:
            market = self._conventions.market
            years = maturities_in(market, "maturity", terms["maturity"])
            terms["strike"] = float(market.forward(max(years, 0)))
            check.warn("it has no strike, so it is struck at today's forward, and is worth 0")
        if name == "lookback":
            terms.setdefault("strike", None)
        if name != "autocallable" and terms.get("memory") is False:
            del terms["memory"]
        start = terms.get("start")
        has_begun = today is not None and start is not None and in_years("start", start, today) < 0
        if has_begun and tenor_years(text_of(cells.get("maturity", ""))):
            check.warn(f"the maturity {cells['maturity']} counts from today, not from the start")
        # A table may give every trade a start. It is dropped where it can change nothing.
        has_list = any(isinstance(terms.get(term), list) for term in SCHEDULES)
        by_frequency = any(isinstance(terms.get(term), str) for term in SCHEDULES)
        start_counts = name in ("lookback", "cliquet", "variance-swap", "volatility-swap")
        starts_today = start in (today, today and day_of(today), 0)
        is_unused = has_list or ("start" not in known and (has_begun or starts_today))
        if is_unused and not (by_frequency or start_counts):
            terms.pop("start", None)

    def _term(self, name: str, term: str, cell: Cell, line: int) -> Any:
        """Read the cell for one `term` of the contract of this `name`."""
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
