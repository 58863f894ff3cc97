"""Finding the one table of quotes among a file's sheets."""

import re
from dataclasses import replace

import pandas as pd

from roughpricer._checks import InputError, shown
from roughpricer._times import tenor_years
from roughpricer.quotes.content import kind_of
from roughpricer.quotes.grids import grid_table
from roughpricer.quotes.headers import QUOTE_ROLES, Meaning, checked_mapping, meanings_of
from roughpricer.quotes.listings import listed_table
from roughpricer.quotes.options import Account, Options, advice
from roughpricer.quotes.symbols import parse_symbol
from roughpricer.quotes.table import STRIKE_ROLES, TIME_ROLES, Table, header_candidates
from roughpricer.tables.dates import find_date
from roughpricer.tables.sheets import Sheet

_MOST_NAMED = 10


def _sheet_names(sheets: list[Sheet]) -> str:
    names = ", ".join(shown(sheet.name) for sheet in sheets[:_MOST_NAMED])
    return f"{names} and more" if len(sheets) > _MOST_NAMED else names


def find_table(sheets: list[Sheet], options: Options, account: Account) -> tuple[Sheet, Table]:
    """Return the first sheet that holds quotes, and one table of the quotes in all of them."""
    if options.sheet is not None:
        chosen = [s for s in sheets if s.name.casefold() == str(options.sheet).casefold()]
        if not chosen:
            raise InputError(
                f"sheet = {shown(options.sheet)} is not in the file, which has "
                f"{_sheet_names(sheets)}; "
                + advice("sheet", shown(sheets[0].name) if sheets else "<name>")
            )
        sheets = chosen
    mapping = {} if options.columns is None else checked_mapping(options.columns)
    tables = []
    faults = {sheet.name: sheet.fault for sheet in sheets if sheet.fault}
    for sheet in sheets:
        try:
            if table := listed_table(sheet, mapping) or grid_table(sheet, mapping):
                tables.append((sheet, table))
        except InputError as error:
            faults[sheet.name] = str(error)
    filled = [(sheet, table) for sheet, table in tables if len(table.records)]
    if not filled and faults:
        name, fault = next(iter(faults.items()))
        raise InputError(f"in {shown(name)}, {fault}" if len(sheets) > 1 else fault)
    if not filled:
        raise InputError(_why_none(sheets, mapping, found_header=bool(tables)))
    for name, fault in faults.items():
        account.assume(f"{shown(name)} is left out, as {fault}", warn=True)
    parts = [_with_name_applied(*pair, options, alone=len(filled) == 1) for pair in filled]
    if len(filled) == 1:
        return filled[0][0], parts[0]
    if not _are_parts_of_one_chain(parts):
        names = _sheet_names([sheet for sheet, _ in filled])
        remedy = advice("sheet", shown(filled[0][0].name))
        raise InputError(f"several sheets hold quotes: {names}; {remedy}, or another")
    records = pd.concat([part.records for part in parts], ignore_index=True).astype(object)
    return filled[0][0], replace(
        parts[0],
        records=records.where(records.notna(), ""),
        layout=f"{parts[0].layout}, in {len(parts)} sheets",
        text_rows=sum(part.text_rows for part in parts),
    )


def _with_name_applied(sheet: Sheet, table: Table, options: Options, *, alone: bool) -> Table:
    """Add the expiry and the type that only a sheet's name gives."""
    records = table.records
    name = sheet.name.replace("_", " ")
    kinds = {kind_of(word) for word in re.findall(r"\b(?:call|put)s?\b", name.lower())}
    if len(kinds) == 1 and "banner_kind" not in records:
        records = records.assign(banner_kind=kinds.pop())
    expiry = find_date(name) or next((word for word in name.split() if tenor_years(word)), None)
    lacking = options.expiry is None and not any(
        role in records for role in (*TIME_ROLES, "symbol")
    )
    # A lone sheet or file is more often named for the day of its quotes.
    if expiry and lacking and (not alone or options.sheet is not None or "exp" in name.lower()):
        records = records.assign(expiry=expiry)
    return replace(table, records=records)


def _contents(table: Table) -> set[tuple[object, object]]:
    """Return the pairs of an expiry and a type that a table holds."""
    records = table.records
    symbols = [parse_symbol(cell) for cell in records["symbol"]] if "symbol" in records else []
    expiries, kinds = (
        next((records[role].tolist() for role in roles if role in records), None)
        for roles in ((*TIME_ROLES, "banner_expiry"), ("kind", "banner_kind"))
    )
    expiries = expiries or [symbol and symbol.expiry for symbol in symbols] or [""] * len(records)
    kinds = kinds or [symbol and symbol.kind for symbol in symbols] or [""] * len(records)
    return {
        (expiry, side)
        for expiry, kind in set(zip(expiries, kinds, strict=True))
        for side in kind_of(kind) or "CP"
    }


def _are_parts_of_one_chain(tables: list[Table]) -> bool:
    """Return whether sheets hold different expiries or types, and so not the same options again."""
    contents = list(map(_contents, tables))
    disjoint = len(set().union(*contents)) == sum(map(len, contents))
    # Day counts from different days differ too, so each sheet may hold only one of them.
    counted = any(
        len({expiry for expiry, _ in pairs}) > 1 and not find_date(str(next(iter(pairs))[0]))
        for pairs in contents
    )
    by_type = all(len({kind for _, kind in pairs}) == 1 for pairs in contents)
    quote_dates = {
        find_date(title)
        for table in tables
        for title in table.titles
        if re.search(r"\bdate\b|as of", title.lower()) and "expir" not in title.lower()
    } - {None}
    return disjoint and (by_type or not counted) and len(quote_dates) < 2


def _why_none(sheets: list[Sheet], mapping: dict[Meaning, str | int], *, found_header: bool) -> str:
    """Return the message for a file with no quotes: what its likeliest header has and lacks."""
    rows = [row for sheet in sheets for _, row in header_candidates(sheet)]
    if found_header or not rows:
        return "the file holds no rows of quotes; check that the download is complete"
    header = max(rows, key=lambda row: (len(meanings_of(row, {}) or ()), len(row)))
    start = ", ".join(map(shown, header[:12]))
    if (meanings := meanings_of(header, mapping)) is None:
        return (
            f"no row has all of the columns {shown(list(mapping.values()))}; the likeliest header "
            f"starts {start}; {advice('columns', '<roles to those headings>')}"
        )
    known = ", ".join(
        f"{m.role} = {shown(header[column])}" for column, m in list(meanings.items())[:10]
    )
    roles = {meaning.role for meaning in meanings.values()}
    lacking = []
    examples = []
    for wanted, what, example in (
        (STRIKE_ROLES, "strike", "'strike': <heading>"),
        (QUOTE_ROLES, "bid and ask, price or vol", "'bid': <heading>, 'ask': <heading>"),
    ):
        if roles.isdisjoint(wanted):
            lacking.append(what)
            examples.append(example)
    unknown = [cell for column, cell in enumerate(header) if column not in meanings and cell != ""]
    hint = f", with 'price' or 'vol' for a mid, and headings from {shown(unknown)}"
    return (
        f"the likeliest header starts {start}; it has {known or 'no known heading'}, but no "
        f"{' and no '.join(lacking) or 'quotes under it'}, and it heads no grid of vols; "
        + advice("columns", f"{{{', '.join(examples) or '<role>: <heading>'}}}")
        + (hint if unknown else "")
    )
