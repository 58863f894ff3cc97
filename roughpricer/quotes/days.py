"""Quotes of many days, from one table or from many files. Each source is read once."""

import copy
import datetime
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from roughpricer import _checks as check
from roughpricer._files import EXCEL_LOCK
from roughpricer._times import as_date
from roughpricer.quotes.finding import find_table
from roughpricer.quotes.options import Account, Options
from roughpricer.quotes.reading import file_name, number_reader, quotes_in
from roughpricer.quotes.result import Quotes
from roughpricer.quotes.table import TIME_ROLES, Table
from roughpricer.quotes.timing import title_date
from roughpricer.tables.dates import find_date, parse_moment, settle_day_first
from roughpricer.tables.sheets import Sheet
from roughpricer.tables.sources import read_sheets


class Day(NamedTuple):
    """One date, and a function that cleans and returns its quotes, or raises an error."""

    date: datetime.date | None
    read: Callable[[], Quotes]


def _bad_day(reason: str, advised_options: tuple[str, ...] = ()) -> Day:
    """Return a day with no date, which raises an error when it is read."""

    def read() -> Quotes:
        raise check.InputError(reason).advising(*advised_options)

    return Day(None, read)


def days_in(sources: Any, options: Options) -> list[Day]:
    """Return the days in a source, a folder or a list of sources, by date. Undated go last."""
    if isinstance(sources, str | os.PathLike) and Path(sources).is_dir():
        sources = _files_in(Path(sources))
    sources = sources.values() if isinstance(sources, Mapping) else sources
    is_one_source = (
        hasattr(sources, "read") or hasattr(sources, "columns") or isinstance(sources, str)
    )
    if is_one_source or not hasattr(sources, "__iter__"):
        named = [("the file", day) for day in _days_of(sources, options)]
    else:
        named = []
        for number, source in enumerate(sources, 1):
            name = file_name(source) or f"source {number}"
            try:
                named += [(name, day) for day in _days_of(source, options)]
            except check.InputError as error:
                named.append((name, _bad_day(f"in {name}, {error}", error.advised_options)))
    if not named:
        raise check.InputError("there are no quotes to fit; give a table of days, or some files")
    by_date = defaultdict(list)
    for name, day in named:
        by_date[day.date].append((name, day))
    undated = [day for _, day in by_date.pop(None, [])]
    dates = sorted(filter(None, by_date))
    return [Day(date, partial(_read_only_candidate, by_date[date])) for date in dates] + undated


def _files_in(folder: Path) -> list[Path]:
    """Return the files in a folder and its subfolders, but for hidden ones and Excel's locks."""
    paths = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    hidden = ".", EXCEL_LOCK
    return [folder / path for path in paths if not any(p.startswith(hidden) for p in path.parts)]


def _read_only_candidate(candidates: list[tuple[str, Day]]) -> Quotes:
    """Return one date's quotes, from the only one of its named sources that can be read."""
    read = []
    faults = []
    for name, day in candidates:
        try:
            read.append((name, day.read()))
        except check.InputError as error:
            faults.append(error)
    if len(read) > 1:
        names = " and ".join(name for name, _ in read[:2])
        raise check.InputError(f"{names} both have this date; keep one, or join them in one table")
    if not read:
        raise faults[0]
    return read[0][1]


def _days_of(source: Any, options: Options) -> Iterator[Day]:
    if not isinstance(source, Quotes):
        name = file_name(source)
        folder = Path(source).parent.name if name else ""
        yield from _days_of_sheets(read_sheets(source), options, name, folder)
    elif source.date is None:
        yield _bad_day("these quotes have no date; give read_quotes one, as date")
    else:
        yield Day(source.date, lambda: source)


def _days_of_sheets(sheets: list[Sheet], options: Options, name: str, folder: str) -> Iterator[Day]:
    """Yield the days in a file's sheets. The file's or the folder's name may give the date."""
    account = Account()
    try:
        first_sheet, table = find_table(sheets, options, account)
    except check.InputError:
        if len(sheets) < 2 or options.sheet is not None:
            raise
        for sheet in sheets:  # they are not the parts of one chain, so each may be a day
            try:
                yield from _days_of_sheets([sheet], options, sheet.name, sheet.folder)
            except check.InputError as error:
                yield _bad_day(
                    f"in {check.shown(sheet.name)}, {sheet.fault or error}", error.advised_options
                )
        return
    numbers = number_reader(table, options, prefers_point=first_sheet.prefers_point)

    def read(part: Table, own_options: Options) -> Quotes:
        return quotes_in(part, numbers, own_options, copy.deepcopy(account), name)

    records = table.records
    if "date" not in records:
        yield _only_day(table, options, f"{name} {folder}", read)
        return
    # One day's own cells may not tell the day from the month.
    spelled = [c for role in ("date", *TIME_ROLES) if role in records for c in set(records[role])]
    options = replace(options, day_first=settle_day_first(spelled, options.day_first))
    moments = {cell: parse_moment(cell, bool(options.day_first)) for cell in set(records["date"])}
    dates = records["date"].map(
        {cell: moment and moment.date() for cell, moment in moments.items()}
    )
    for date, rows in records.groupby(dates):
        part = replace(table, records=rows.reset_index(drop=True), headings=dict(table.headings))
        yield Day(as_date(date), partial(read, part, options))
    if len(undated := records[dates.isna()]):
        line, cell = undated[["line", "date"]].iloc[0]
        yield _bad_day(
            f"{len(undated):,} quotes have no date, such as {check.shown(cell)} on line {line}; "
            "write it as 2027-01-15"
        )


def _only_day(
    table: Table, options: Options, name: str, read: Callable[[Table, Options], Quotes]
) -> Day:
    """Read a table with no column of dates. Its title has the date, or else its name does."""
    named = None if title_date(table, banners_used=False) else find_date(name.replace("_", "-"))
    with check.collecting(warnings := list[str]()):
        quotes = read(table, replace(options, date=named))
    if quotes.date is None:
        raise check.InputError(
            "the quotes have no date; put it in a column, a title or the file's name, or name "
            "that column, as in columns={'date': <heading>} (--column)"
        )

    def read_with_warnings() -> Quotes:
        for message in warnings:
            check.warn(message)
        return quotes

    return Day(quotes.date, read_with_warnings)
