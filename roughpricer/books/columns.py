"""Where a sheet's table of trades is, what each column holds, and which rows are trades."""

import re
from collections import defaultdict
from collections.abc import Sequence

from roughpricer import _checks as check
from roughpricer.books.brokers import holds_actions, listed_symbol, side_of
from roughpricer.books.cells import bare, text_of
from roughpricer.books.vocabulary import ASSET_CLASSES, HEADINGS, SPARE_SIZES, UNDERLYINGS
from roughpricer.quotes.symbols import index_and_settlement, parse_symbol
from roughpricer.tables.numbers import is_missing, rough_number
from roughpricer.tables.sheets import UNCALCULATED, Cell, Sheet

_HEADER_ROWS = 50


def _role(heading: Cell) -> str | None:
    # A unit may follow in brackets, as in "Strike (USD)". A percent sign there is not a mere unit.
    return HEADINGS.get(bare(re.sub(r"\([^%]*\)$", "", text_of(heading))))


def underlying_of(cell: Cell) -> str:
    """Return the ticker in a name such as ^SPX, SPXW, "SPX Index" or an option's symbol."""
    symbol = parse_symbol(cell)
    words = re.findall(r"[\w&]+", symbol.root if symbol else text_of(cell).upper()) or [""]
    return index_and_settlement(UNDERLYINGS.get(words[0], words[0]))[0]


def heading_row(sheet: Sheet) -> int | None:
    """Return the row that heads a table of trades, if the sheet has one."""
    for at, row in enumerate(sheet.rows[:_HEADER_ROWS]):
        roles = set(map(_role, row))
        by_symbol = "quantity" in roles and any(map(listed_symbol, sheet.rows[at + 1 : at + 200]))
        if by_symbol or ("words" in roles and roles & {"maturity", "fixings", "quantity"}):
            return at
    return None


class Columns:
    """A table's columns by their roles. Those that have none are under `None`."""

    def __init__(self, sheet: Sheet, header_row: int) -> None:
        self.headings = list(map(text_of, sheet.rows[header_row]))
        self.rows = [
            (line, row)
            for line, row in list(zip(sheet.lines, sheet.rows, strict=True))[header_row + 1 :]
            if row != sheet.rows[header_row]
        ]
        has_symbols = any(listed_symbol(row) for _, row in self.rows)
        roles = [self._role_by_content(at, has_symbols) for at in range(len(self.headings))]
        #: Such a table also has rows for cash, and shares that nothing calls stock.
        self.is_export = has_symbols or "action" in roles
        for spare in SPARE_SIZES + (() if self.is_export else ASSET_CLASSES):
            for at, heading in enumerate(self.headings):
                if bare(heading) == spare and roles.count(roles[at]) > 1:
                    roles[at] = None
        self.by_role: dict[str | None, list[int]] = defaultdict(list)
        for at, role in enumerate(roles):
            self.by_role[role].append(at)
        self._carried = [
            at
            for at, (role, heading) in enumerate(zip(roles, self.headings, strict=True))
            if role in (None, "label", "underlying", "action") or bare(heading) in ASSET_CLASSES
        ]

    def _role_by_content(self, at: int, has_symbols: bool) -> str | None:
        """Find actions under any heading. One such as "Activity" may also head mere labels."""
        role = _role(self.headings[at])
        if role not in (None, "action"):
            return role
        cells = [row[at] for _, row in self.rows if row[at:] and not is_missing(row[at])]
        is_action = (has_symbols or any(map(side_of, cells))) if role else holds_actions(cells)
        return "action" if is_action else None

    def labels(self, row: list[Cell]) -> dict[str, str]:
        """Return the cells that go through to the result as they are, by heading."""
        return {self.headings[at]: text_of(row[at]) for at in self._carried if at < len(row)}

    @property
    def has_sizes(self) -> bool:
        """Whether any column says how much is held."""
        return "quantity" in self.by_role or "cash_notional" in self.by_role

    def filled(self, row: list[Cell], role: str | None) -> list[int]:
        """Return the columns of a role in which a row has something."""
        columns = self.by_role.get(role, [])
        return [at for at in columns if at < len(row) and not is_missing(row[at])]

    def cells(self, roles: Sequence[str | None]) -> list[Cell]:
        """Return all that the columns of some roles hold."""
        return [row[at] for _, row in self.rows for role in roles for at in self.filled(row, role)]

    def is_no_trade(self, row: list[Cell]) -> bool:
        """Say whether a row is a total, a heading or a movement of cash."""
        if self.filled(row, "maturity") or listed_symbol(row):
            return False
        first = text_of(next(cell for cell in row if cell != "")).lower()
        if re.match(r"(sub ?|grand |account )?(totals?|sum)\b", first):
            return True
        if any(bare(row[at]) == "cash" for at in self.filled(row, "words")):
            return True
        if not self.is_export or self.filled(row, "strike") or self.filled(row, "fixings"):
            return False
        if sizes := self.filled(row, "quantity"):
            return all(rough_number(row[at]) == 0 for at in sizes)
        # A purchase or a sale with no size is a trade, and must fail aloud.
        return not any(side_of(row[at]) for at in self.filled(row, "action"))

    def cell(self, row: list[Cell], role: str) -> Cell | None:
        """Return a row's one value for a role."""
        columns = self.filled(row, role)
        if len({row[at] for at in columns}) > 1:
            both = " and ".join(check.shown(self.headings[at]) for at in columns[:2])
            raise check.InputError(f"{both} give different values for {role}; keep one")
        if not columns:
            return None
        cell = row[columns[0]]
        in_percent = "%" in self.headings[columns[0]]
        return f"{text_of(cell)}%" if in_percent and "%" not in text_of(cell) else cell

    def require_sound(self, row: list[Cell], line: int) -> None:
        """Refuse a row that is too long, or has a spreadsheet's error among its terms."""
        if any(cell != "" for cell in row[len(self.headings) :]):
            raise check.InputError(
                f"line {line} has {len(row)} cells under {len(self.headings)} headings; put "
                "quotes round any cell that holds the separator"
            )
        for role, columns in self.by_role.items():
            for at in columns if role not in (None, "id", "label") else ():
                if row[at:] and row[at] == UNCALCULATED:
                    raise check.InputError(
                        f"{self.headings[at]} is a formula with no stored value; open the "
                        "workbook in a spreadsheet, recalculate and save it"
                    )
                if row[at:] and text_of(row[at]).startswith("#"):
                    raise check.InputError(
                        f"{self.headings[at]} is the spreadsheet's error {check.shown(row[at])}; "
                        "correct or clear the cell"
                    )
