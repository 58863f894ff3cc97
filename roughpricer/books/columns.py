"""Giving each column of a table of trades its role, and reading a row's cells by role.

A role is a key of the vocabulary's headings, such as "strike". Columns are numbered from 0.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from roughpricer import _checks as check
from roughpricer.books import vocabulary
from roughpricer.books.cells import bare, symbols_in, terms_in, text_of
from roughpricer.books.headings import Table
from roughpricer.books.sides import is_only_a_side, side_of
from roughpricer.books.underlyings import root_of
from roughpricer.books.vocabulary import ASSET_CLASSES, DEPTHS, HEADINGS, SIZES, SPARE_SIZES
from roughpricer.quotes.symbols import Symbol, index_and_settlement
from roughpricer.tables.numbers import is_missing, rough_number
from roughpricer.tables.sheets import UNCALCULATED, Cell

#: The roles whose cells are read together, word by word.
WORDED = ("type", "kind", "words", "side")
#: The roles whose cells go through to the result as they are.
_CARRIED = (None, "label", "underlying", "action", "settlement", "status", "depth", "vega_notional")
#: The roles that several columns may share, so the user's naming one leaves the others alone.
_SEVERAL = ("label", "words", "underlying")
#: The end of a number that is a multiple of 100, under either decimal mark.
_IN_HUNDREDS = re.compile(r"\d00(?:[.,]0+)?\)?$")
_TOTAL = re.compile(r"(?:sub ?|grand |account )?(?:totals?|sum)\b|all accounts")


class Columns:
    """A table's columns by their roles. The role of an unknown column is `None`."""

    def __init__(self, table: Table) -> None:
        self.headings = table.headings
        self.keys = table.keys
        self.rows = [Row(self, line, cells) for line, cells in table.rows]
        roles = self._by_heading(table.named)
        #: The columns of ids and of the user's own labels, in which a symbol does not count.
        self.unparsed = {column for column in table.named if roles[column] == "label"}
        self.unparsed |= {column for column, role in enumerate(roles) if role == "id"}
        roots = {row.symbol.root for row in self.rows if row.symbol}
        #: The roots of the listed options that the table names.
        self.roots = roots
        #: The columns that name options or their roots, and so may name other rows' shares.
        self.naming = [
            column
            for column in range(len(roles) if roots else 0)
            if column not in self.unparsed
            and (symbols_in(self._cells_of(column)) or not roots.isdisjoint(self._cells_of(column)))
        ]
        self._give_way(roles, SPARE_SIZES, ["quantity"], table.named)
        sizes = (self._cells_of(column) for column, role in enumerate(roles) if role in SIZES)
        #: Whether any size is negative, so that signs tell long from short.
        self.is_signed = any(rough_number(size) < 0 for cells in sizes for size in cells)
        for column, role in enumerate(roles):
            roles[column] = role if column in table.named else self._by_content(column, roles)
        is_of_tickers = "underlying" in roles and not {"maturity", "fixings"} & {*roles}
        is_listed = any(symbols_in(row.all_cells) for row in self.rows)  # if only in its ids
        #: Whether the table seems a broker's export, and not a desk's own list of contracts. An
        #: export also has rows for cash, and shares that nothing calls stock.
        self.is_export = is_listed or "action" in roles or is_of_tickers
        self._give_way(roles, () if self.is_export else ASSET_CLASSES, WORDED, table.named)
        self.by_role: dict[str | None, list[int]] = defaultdict(list)
        for column, role in enumerate(roles):
            self.by_role[role].append(column)
        self.carried = [
            column
            for column, role in enumerate(roles)
            if role in _CARRIED or self.keys[column] in ASSET_CLASSES
        ]

    def _by_heading(self, named: set[int]) -> list[str | None]:
        """Return each heading's role. One that the user gave a column is denied the others."""
        roles = list(map(HEADINGS.get, self.keys))
        taken = {roles[column] for column in named} - {*_SEVERAL}
        taken |= {"side", "action"} if taken & {"side", "action"} else set()
        return [
            "label" if role in taken and column not in named else role
            for column, role in enumerate(roles)
        ]

    def _give_way(
        self, roles: list[str | None], spares: Sequence[str], rivals: Sequence[str], named: set[int]
    ) -> None:
        """Clear each spare heading's role in turn, while another column has a rival role.

        A column that the user `named` keeps its role.
        """
        for spare, column in product(spares, set(range(len(roles))) - named):
            others = [
                other for other, role in enumerate(roles) if role in rivals and other != column
            ]
            if self.keys[column] != spare or not others:
                continue
            # Shares in some rows and contracts in the rest are no rivals.
            has_both = (row.has(column) and any(map(row.has, others)) for row in self.rows)
            if spare != "shares" or any(has_both):
                roles[column] = None

    def _cells_of(self, column: int) -> list[Cell]:
        cells = (row.all_cells[column] for row in self.rows if column < len(row.all_cells))
        return [cell for cell in cells if not is_missing(cell)]

    def _by_content(self, column: int, roles: Sequence[str | None]) -> str | None:
        """Return a column's role, where its cells may supply or overrule that of its heading."""
        role = roles[column]
        cells = self._cells_of(column)
        words = set(map(bare, cells))
        if role == "settlement":
            return role if words <= {"am", "pm"} else None
        if role == "action":  # a heading such as "Activity" may also head mere labels
            return role if self.has_symbols or any(map(side_of, cells)) else None
        if role == "exercises" and words and words <= {"american", "european"}:
            return "words"
        if role is None and words and words <= DEPTHS.keys():
            return "depth"
        # Under another heading, "Short" may be a view or a tax term. It counts if nothing else can.
        lacks_side = not self.is_signed and not {"side", "action"} & {*roles}
        holds_sides = 2 * sum(map(is_only_a_side, cells)) > len(cells)
        if role == "quantity" and holds_sides:
            return "side"
        if role is None and lacks_side and (holds_sides or words & {"bought", "sold"}):
            if words <= {"long", "short", "buy", "sell"}:
                heading = check.shown(self.headings[column])
                check.warn(
                    f"the column {heading} is taken for the side, as no other gives one; if it is "
                    f"not, pass columns={{'label': {heading}}} (--column)"
                )
            return "action"
        return role

    @property
    def has_symbols(self) -> bool:
        """Whether any row names a listed option."""
        return bool(self.roots)

    @property
    def has_sizes(self) -> bool:
        """Whether any column says how much is held."""
        return any(role in self.by_role for role in SIZES)

    def cells(self, roles: Sequence[str | None]) -> list[Cell]:
        """Return every row's non-empty cells in the columns of some roles."""
        return [cell for row in self.rows for cell in row.cells(*roles)]

    @cached_property
    def lists_orders(self) -> bool:
        """Whether the table marks some rows as filled, which implies that the others were not."""
        return any(bare(cell) in vocabulary.FILLED for cell in self.cells(["status"]))

    @cached_property
    def lists_transactions(self) -> bool:
        """Whether the rows are purchases and sales, and not holdings."""
        words = set(map(bare, self.cells(["side", "action", "depth"])))
        return bool(words - {"long", "short", "summary", "lot", "taxlot", "total", "subtotal"})

    @cached_property
    def may_count_shares(self) -> bool:
        """Whether every listed option's size is a multiple of 100, as it would be in shares."""
        sizes = (size for row in self.rows if row.symbol for size in row.cells("quantity"))
        return all(_IN_HUNDREDS.search(text_of(size)) for size in sizes)

    @cached_property
    def tells_roots(self) -> bool:
        """Whether the underlyings include options' roots, such as SPXW, and not just indices."""
        roots = map(root_of, set(self.cells(["underlying"])))
        return any(index_and_settlement(root)[0] != root for root in roots)

    @cached_property
    def states_purchases(self) -> bool:
        """Whether any row is marked as long, so that every long row is expected to be."""
        return "long" in map(side_of, set(self.cells(["side", "action"])))


@dataclass(frozen=True)
class Row:
    """One line of a table."""

    columns: Columns
    line: int
    all_cells: list[Cell]

    def has(self, column: int) -> bool:
        """Return whether a column has a value in this row."""
        return column < len(self.all_cells) and not is_missing(self.all_cells[column])

    def filled(self, *roles: str | None) -> list[int]:
        """Return the columns of some roles in which this row has a value."""
        return [
            column
            for role in roles
            for column in self.columns.by_role.get(role, [])
            if self.has(column)
        ]

    def cells(self, *roles: str | None) -> list[Cell]:
        """Return this row's non-empty cells in the columns of some roles."""
        return [self.all_cells[column] for column in self.filled(*roles)]

    def cell(self, role: str) -> Cell | None:
        """Return this row's value for a role, or None. Columns that disagree are an error.

        A percent sign in the heading is added to the value.
        """
        columns = self.filled(role)
        headings = self.columns.headings
        if len(set(self.cells(role))) > 1:
            first, second = (check.shown(headings[column]) for column in columns[:2])
            raise check.InputError(
                f"{first} and {second} give different values for {role}; keep one, or pass "
                f"columns={{'{role}': {first}}} (--column)"
            )
        if not columns:
            return None
        cell = self.all_cells[columns[0]]
        in_percent = "%" in headings[columns[0]]
        return f"{text_of(cell)}%" if in_percent and "%" not in text_of(cell) else cell

    @cached_property
    def symbols(self) -> list[Symbol]:
        """The options that this row's symbols and descriptions name."""
        unparsed = self.columns.unparsed
        return symbols_in(
            cell for column, cell in enumerate(self.all_cells) if column not in unparsed
        )

    @property
    def symbol(self) -> Symbol | None:
        """The first option that this row names, if it names any."""
        return next(iter(self.symbols), None)

    @property
    def remarks(self) -> list[Cell]:
        """The cells that may report an event, such as a cancellation; never the user's notes."""
        keys = self.columns.keys
        described = [
            column for column in self.filled("label") if keys[column] in vocabulary.DESCRIPTIONS
        ]
        return [
            self.all_cells[column]
            for column in self.filled(None, "action", "status", *WORDED) + described
        ]

    @property
    def labels(self) -> dict[str, str]:
        """The cells that go through to the result as they are, by heading."""
        headings = self.columns.headings
        cells = self.all_cells
        return {
            headings[column]: text_of(cells[column])
            for column in self.columns.carried
            if column < len(cells)
        }

    @property
    def depth(self) -> int:
        """The row's level of detail, as in `DEPTHS`: a summary's is less than its lots'."""
        if self.columns.is_export and _TOTAL.fullmatch(self._first_text):
            return 0
        return next((DEPTHS[bare(cell)] for cell in self.cells("depth")), 1)

    @property
    def account(self) -> str:
        """The account that this row names, or "" if it names none or is a total."""
        keys = self.columns.keys
        named = [column for column in self.filled(None, "label") if "account" in keys[column]]
        return (
            text_of(self.all_cells[named[0]])
            if named and not _TOTAL.fullmatch(self._first_text)
            else ""
        )

    @property
    def _first_text(self) -> str:
        return text_of(next(cell for cell in self.all_cells if cell != "")).lower()

    def _is_total(self) -> bool:
        """Return whether this row is a total, and not shares in an account like "Total Return"."""
        if not (total := _TOTAL.match(self._first_text)):
            return False
        has_ticker = any(
            text_of(cell).lower() != self._first_text for cell in self.cells("underlying")
        )
        return not (has_ticker and re.match(r" (?!of |for )\w", self._first_text[total.end() :]))

    def _is_cash(self) -> bool:
        """Return whether this row is money, and not shares that are held in a cash account."""
        keys = [
            self.columns.keys[column]
            for column in self.filled(*WORDED)
            if bare(self.all_cells[column]) == "cash"
        ]
        tickers = {bare(cell) for cell in self.cells("underlying")} - {*vocabulary.CURRENCIES}
        is_account = self.columns.is_export and tickers and not {*keys} & {*ASSET_CLASSES}
        return bool(keys) and not is_account

    @property
    def is_trade(self) -> bool:
        """Whether this is a trade, and not a total, a title, a closed lot or a cash movement."""
        if "closedlot" in map(bare, self.cells("depth")):
            return False
        if self.filled("maturity") or symbols_in(self.all_cells):
            return True
        if self._is_total() or self._is_cash():
            return False
        if not self.columns.is_export or self.filled("strike", "fixings"):
            return True
        if sizes := self.cells(*SIZES):
            return any(rough_number(size) != 0 for size in sizes)
        return self._needs_a_size()

    def _needs_a_size(self) -> bool:
        """Return whether a row with no size still seems a trade, and so must not be skipped."""
        columns = self.columns
        if actions := self.cells("action", "side"):
            return any(map(side_of, actions))
        if not columns.roots and any(map(terms_in, self.cells("type"))):
            return True
        roots = set(map(root_of, self.cells("underlying")))
        is_own = bool(roots & columns.roots if columns.roots else roots)
        is_banner = len(self.all_cells) - self.all_cells.count("") < 2
        return (is_own or not columns.has_sizes) and not (is_banner or self.unknown_words())

    def unknown_words(self) -> list[int]:
        """Return the `WORDED` columns in which this row has a word that is not understood."""
        return [
            column for column in self.filled(*WORDED) if terms_in(self.all_cells[column]) is None
        ]

    def require_sound(self) -> None:
        """Refuse a row that is too long, or has a spreadsheet's error among its terms."""
        headings = self.columns.headings
        cells = self.all_cells
        if any(cell != "" for cell in cells[len(headings) :]):
            raise check.InputError(
                f"line {self.line} has {len(cells)} cells under {len(headings)} headings; put "
                "quotes round any cell that holds the separator"
            )
        for role, columns in self.columns.by_role.items():
            if role in (None, "id", "label"):
                continue
            for column in columns:
                if column >= len(cells):
                    continue
                if cells[column] == UNCALCULATED:
                    raise check.InputError(
                        f"{headings[column]} is a formula with no stored value; open the "
                        "workbook in a spreadsheet, recalculate and save it"
                    )
                if text_of(cells[column]).startswith("#"):
                    raise check.InputError(
                        f"{headings[column]} is the spreadsheet's error "
                        f"{check.shown(cells[column])}; correct or clear the cell"
                    )
