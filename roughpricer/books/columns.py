"""What each column of a table of trades holds, and a row's cells by their roles."""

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
#: Those whose cells go through to the result as they are.
_CARRIED = (None, "label", "underlying", "action", "settlement", "status", "depth", "vega_notional")
#: A table may have several columns of these, so naming one leaves the others as they are.
_SEVERAL = ("label", "words", "underlying")
#: This holds under either decimal mark.
_IN_HUNDREDS = re.compile(r"\d00(?:[.,]0+)?\)?$")
_TOTAL = re.compile(r"(?:sub ?|grand |account )?(?:totals?|sum)\b|all accounts")


class Columns:
    """A table's columns by their roles. Those that have none are under `None`."""

    def __init__(self, table: Table) -> None:
        self.headings, self.keys = table.headings, table.keys
        self.rows = [Row(self, line, cells) for line, cells in table.rows]
        roles = self._by_heading(table.named)
        #: The user's own labels and the ids, which say nothing of a trade.
        self.silent = {at for at in table.named if roles[at] == "label"}
        self.silent |= {at for at, role in enumerate(roles) if role == "id"}
        roots = {row.symbol.root for row in self.rows if row.symbol}
        self.roots = roots
        #: The columns that name options or their roots, and so may name other rows' shares.
        self.naming = [
            at
            for at in range(len(roles) if roots else 0)
            if at not in self.silent
            and (symbols_in(self._column(at)) or not roots.isdisjoint(self._column(at)))
        ]
        self._give_way(roles, SPARE_SIZES, ["quantity"], table.named)
        sizes = (self._column(at) for at, role in enumerate(roles) if role in SIZES)
        self.is_signed = any(rough_number(size) < 0 for column in sizes for size in column)
        for at, role in enumerate(roles):
            roles[at] = role if at in table.named else self._by_content(at, roles)
        #: Such a table also has rows for cash, and shares that nothing calls stock.
        is_of_tickers = "underlying" in roles and not {"maturity", "fixings"} & {*roles}
        is_listed = any(symbols_in(row.all_cells) for row in self.rows)  # if only in its ids
        self.is_export = is_listed or "action" in roles or is_of_tickers
        self._give_way(roles, () if self.is_export else ASSET_CLASSES, WORDED, table.named)
        self.by_role: dict[str | None, list[int]] = defaultdict(list)
        for at, role in enumerate(roles):
            self.by_role[role].append(at)
        self.carried = [
            at
            for at, role in enumerate(roles)
            if role in _CARRIED or self.keys[at] in ASSET_CLASSES
        ]

    def _by_heading(self, named: set[int]) -> list[str | None]:
        """Return each heading's role. One that the user gave is taken from any other column."""
        roles = list(map(HEADINGS.get, self.keys))
        taken = {roles[at] for at in named} - {*_SEVERAL}
        taken |= {"side", "action"} if taken & {"side", "action"} else set()
        return [
            "label" if role in taken and at not in named else role for at, role in enumerate(roles)
        ]

    def _give_way(
        self, roles: list[str | None], spares: Sequence[str], rivals: Sequence[str], named: set[int]
    ) -> None:
        """Take the role from each spare heading in turn, while another column has such a role."""
        for spare, at in product(spares, set(range(len(roles))) - named):
            others = [other for other, role in enumerate(roles) if role in rivals and other != at]
            if self.keys[at] != spare or not others:
                continue
            # Shares in some rows and contracts in the rest are no rivals.
            has_both = (row.has(at) and any(map(row.has, others)) for row in self.rows)
            if spare != "shares" or any(has_both):
                roles[at] = None

    def _column(self, at: int) -> list[Cell]:
        cells = (row.all_cells[at] for row in self.rows if at < len(row.all_cells))
        return [cell for cell in cells if not is_missing(cell)]

    def _by_content(self, at: int, roles: Sequence[str | None]) -> str | None:
        """Return a role that the heading does not tell, or that the cells belie."""
        role = roles[at]
        cells = self._column(at)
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
        is_wanted = not self.is_signed and not {"side", "action"} & {*roles}
        holds_sides = 2 * sum(map(is_only_a_side, cells)) > len(cells)
        if role == "quantity" and holds_sides:
            return "side"
        if role is None and is_wanted and (holds_sides or words & {"bought", "sold"}):
            if words <= {"long", "short", "buy", "sell"}:
                heading = check.shown(self.headings[at])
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
        """Return all that the columns of some roles hold."""
        return [cell for row in self.rows for cell in row.cells(*roles)]

    @cached_property
    def lists_orders(self) -> bool:
        """Whether it says which rows were filled, so that the others were not."""
        return any(bare(cell) in vocabulary.FILLED for cell in self.cells(["status"]))

    @cached_property
    def lists_transactions(self) -> bool:
        """Whether its rows are purchases and sales, and not what is held."""
        words = set(map(bare, self.cells(["side", "action", "depth"])))
        return bool(words - {"long", "short", "summary", "lot", "taxlot", "total", "subtotal"})

    @cached_property
    def may_count_shares(self) -> bool:
        """Whether its listed options all come in hundreds, as they would in units."""
        sizes = (size for row in self.rows if row.symbol for size in row.cells("quantity"))
        return all(_IN_HUNDREDS.search(text_of(size)) for size in sizes)

    @cached_property
    def tells_roots(self) -> bool:
        """Whether its underlyings are options' roots, such as SPXW, and not just indices."""
        roots = map(root_of, set(self.cells(["underlying"])))
        return any(index_and_settlement(root)[0] != root for root in roots)

    @cached_property
    def states_purchases(self) -> bool:
        """Whether a long row is expected to say so."""
        return "long" in map(side_of, set(self.cells(["side", "action"])))


@dataclass(frozen=True)
class Row:
    """One line of a table."""

    columns: Columns
    line: int
    all_cells: list[Cell]

    def has(self, at: int) -> bool:
        """Say whether a column has something in this row."""
        return at < len(self.all_cells) and not is_missing(self.all_cells[at])

    def filled(self, *roles: str | None) -> list[int]:
        """Return the columns of some roles in which it has something."""
        return [at for role in roles for at in self.columns.by_role.get(role, []) if self.has(at)]

    def cells(self, *roles: str | None) -> list[Cell]:
        """Return what it has there."""
        return [self.all_cells[at] for at in self.filled(*roles)]

    def cell(self, role: str) -> Cell | None:
        """Return its one value for a role."""
        columns = self.filled(role)
        headings = self.columns.headings
        if len(set(self.cells(role))) > 1:
            first, second = (check.shown(headings[at]) for at in columns[:2])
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
        """The options that its symbols and descriptions name."""
        silent = self.columns.silent
        return symbols_in(cell for at, cell in enumerate(self.all_cells) if at not in silent)

    @property
    def symbol(self) -> Symbol | None:
        """The first of those."""
        return next(iter(self.symbols), None)

    @property
    def remarks(self) -> list[Cell]:
        """The cells that may tell what happened, which the user's own notes do not."""
        keys = self.columns.keys
        described = [at for at in self.filled("label") if keys[at] in vocabulary.DESCRIPTIONS]
        return [
            self.all_cells[at] for at in self.filled(None, "action", "status", *WORDED) + described
        ]

    @property
    def labels(self) -> dict[str, str]:
        """The cells that go through to the result as they are, by heading."""
        headings = self.columns.headings
        cells = self.all_cells
        return {headings[at]: text_of(cells[at]) for at in self.columns.carried if at < len(cells)}

    @property
    def depth(self) -> int:
        """Its level of detail: a summary's is less than that of its lots."""
        if self.columns.is_export and _TOTAL.fullmatch(self._first):
            return 0
        return next((DEPTHS[bare(cell)] for cell in self.cells("depth")), 1)

    @property
    def account(self) -> str:
        """The account that holds it, if it says."""
        keys = self.columns.keys
        named = [at for at in self.filled(None, "label") if "account" in keys[at]]
        return (
            text_of(self.all_cells[named[0]]) if named and not _TOTAL.fullmatch(self._first) else ""
        )

    @property
    def _first(self) -> str:
        return text_of(next(cell for cell in self.all_cells if cell != "")).lower()

    def _is_total(self) -> bool:
        """Tell a total from the shares of an account that is called "Total Return"."""
        if not (total := _TOTAL.match(self._first)):
            return False
        has_ticker = any(text_of(cell).lower() != self._first for cell in self.cells("underlying"))
        return not (has_ticker and re.match(r" (?!of |for )\w", self._first[total.end() :]))

    def _is_cash(self) -> bool:
        """Tell money from shares that are held in a cash account."""
        keys = [
            self.columns.keys[at]
            for at in self.filled(*WORDED)
            if bare(self.all_cells[at]) == "cash"
        ]
        tickers = {bare(cell) for cell in self.cells("underlying")} - {*vocabulary.CURRENCIES}
        is_account = self.columns.is_export and tickers and not {*keys} & {*ASSET_CLASSES}
        return bool(keys) and not is_account

    @property
    def is_trade(self) -> bool:
        """Whether it is more than a total, a heading, a closed lot or a movement of cash."""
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
        """Say whether it is a purchase, a sale or a holding, which must then fail aloud."""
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
        """Return the columns of words in which it has some that are not understood."""
        return [at for at in self.filled(*WORDED) if terms_in(self.all_cells[at]) is None]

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
            for at in columns if role not in (None, "id", "label") else ():
                if cells[at:] and cells[at] == UNCALCULATED:
                    raise check.InputError(
                        f"{headings[at]} is a formula with no stored value; open the "
                        "workbook in a spreadsheet, recalculate and save it"
                    )
                if cells[at:] and text_of(cells[at]).startswith("#"):
                    raise check.InputError(
                        f"{headings[at]} is the spreadsheet's error {check.shown(cells[at])}; "
                        "correct or clear the cell"
                    )
