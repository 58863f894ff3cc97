"""Which option each record is: its underlying, type and settlement."""

import re

import pandas as pd

from roughpricer._checks import InputError, shown
from roughpricer.quotes.listings import kind_of
from roughpricer.quotes.numbers import is_missing
from roughpricer.quotes.options import Account, Options
from roughpricer.quotes.symbols import Symbol, index_and_settlement, parse_symbol
from roughpricer.quotes.table import TIME_ROLES, Table

_NO_SYMBOL = Symbol("", "", "", float("nan"), coin=False)


def _column(records: pd.DataFrame, *roles: str) -> list[str]:
    """Return the first of these columns that exists, as upper-case text."""
    for role in roles:
        if role in records:
            cells = records[role].tolist()
            words = {cell: "" if is_missing(cell) else str(cell).upper() for cell in set(cells)}
            return [words[cell].removesuffix(".0") for cell in cells]
    return [""] * len(records)


def _settlement(word: str) -> str:
    if word in ("1", "TRUE") or re.match(r"A\.?M\b|OPEN", word):
        return "AM"
    return "PM" if word in ("0", "FALSE") or re.match(r"P\.?M\b|CLOSE", word) else ""


def identify(table: Table, options: Options, account: Account) -> None:
    """Keep one underlying's records, and fill in what symbols and banners say of each."""
    records = table.records
    symbols = [parse_symbol(cell) or _NO_SYMBOL for cell in _column(records, "symbol")]
    if "symbol" in records:
        records["symbol_strike"] = [symbol.strike for symbol in symbols]
        if not any(role in records for role in TIME_ROLES):
            records["expiry"] = pd.Series([symbol.expiry for symbol in symbols], dtype=object)
    records["coin"] = [symbol.coin for symbol in symbols]

    stated = _column(records, "kind") if "kind" in records else _column(records, "banner_kind")
    kinds = {word: kind_of(word) for word in set(stated)}
    records["kind"] = [
        (kinds[word] or symbol.kind) if "kind" in table.headings else (symbol.kind or kinds[word])
        for word, symbol in zip(stated, symbols, strict=True)
    ]
    if options.kind is not None:
        if (records["kind"] == kind_of("put" if options.kind == "call" else "call")).any():
            raise InputError(
                f"kind = {options.kind!r} contradicts the file's own types; leave it out"
            )
        records["kind"] = kind_of(options.kind)

    named = [""] * len(records) if any(s.root for s in symbols) else _column(records, "underlying")
    roots = [
        index_and_settlement(s.root or name.lstrip("^$."))
        for s, name in zip(symbols, named, strict=True)
    ]
    marks = _column(records, "settlement", "banner_settlement")
    settlements = {mark: _settlement(mark) for mark in set(marks)}
    # A column that names the index, not the root, says nothing of the settlement.
    telling = "symbol" in records or len({settles for _, settles in roots}) > 1
    records["settlement"] = [
        settlements[mark] or (settles if telling else "")
        for mark, (_, settles) in zip(marks, roots, strict=True)
    ]
    records["american"] = [word.startswith("A") for word in _column(records, "style")]
    records["underlying"] = [name for name, _ in roots]
    table.records = _one_underlying(records, options.underlying, account)


def _one_underlying(records: pd.DataFrame, wanted: str | None, account: Account) -> pd.DataFrame:
    names = sorted(set(records["underlying"]) - {""})
    listing = ", ".join(map(shown, names[:8])) + (" and more" if len(names) > 8 else "")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"the file has {len(names)} underlyings, {listing}; choose one, "
            f"as in underlying={shown(names[0])} (--underlying)"
        )
    if not names:
        return records
    name = (
        names[0] if wanted is None else index_and_settlement(str(wanted).upper().lstrip("^$."))[0]
    )
    if name not in names:
        raise InputError(f"underlying = {shown(wanted)} is not in the file, which has {listing}")
    account.facts["underlying"] = shown(name)
    keep = records["underlying"].isin([name, ""] if len(names) == 1 else [name])
    return records[keep].reset_index(drop=True)
