"""Which option each record is: its underlying, type and settlement."""

import re

import numpy as np
import pandas as pd

from roughpricer._checks import InputError, shown, warn
from roughpricer.quotes.content import kind_of
from roughpricer.quotes.options import Account, Drop, Options, advice
from roughpricer.quotes.symbols import Symbol, index_and_settlement, parse_future, parse_symbol
from roughpricer.quotes.table import Table
from roughpricer.tables.numbers import NumberReader, is_missing, is_number, rough_number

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
    """Return "AM", "PM" or "" for a cell. A true flag means AM, as in a column am_settlement."""
    if word in ("1", "TRUE") or re.match(r"A\.?M\b|OPEN", word):
        return "AM"
    return "PM" if word in ("0", "FALSE") or re.match(r"P\.?M\b|CLOSE", word) else ""


def identify(table: Table, options: Options, account: Account) -> None:
    """Keep one underlying's records, and fill in what symbols and banners say of each."""
    records = table.records
    symbols = [
        parse_symbol(cell) or parse_future(cell) or _NO_SYMBOL
        for cell in _column(records, "symbol")
    ]
    if "symbol" in records:
        records["symbol_strike"] = [symbol.strike for symbol in symbols]
        records["symbol_expiry"] = pd.Series([symbol.expiry for symbol in symbols], dtype=object)
    records["coin"] = [symbol.coin for symbol in symbols]

    stated = _column(records, "kind") if "kind" in records else _column(records, "banner_kind")
    kinds = {word: kind_of(word) for word in sorted(set(stated))}
    if len(kinds) == 2 and all(kinds) and not any(map(kind_of, set(kinds) - {"1"})):
        # The user named a column of two unknown words. The prices will say which is which.
        kinds = dict(zip(kinds, "CP", strict=True))
        table.sides_guessed = True
    records["kind"] = [
        (kinds[word] or symbol.kind) if "kind" in table.headings else (symbol.kind or kinds[word])
        for word, symbol in zip(stated, symbols, strict=True)
    ]
    if options.kind is not None:
        if (records["kind"] == kind_of("put" if options.kind == "call" else "call")).any():
            raise InputError(
                f"kind = {options.kind!r} contradicts the file's own types; leave kind out (--kind)"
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
    roots_are_known = "symbol" in records or len({settles for _, settles in roots}) > 1
    records["settlement"] = [
        settlements[mark] or (settles if roots_are_known else "")
        for mark, (_, settles) in zip(marks, roots, strict=True)
    ]
    records["american"] = [word.startswith("A") for word in _column(records, "style")]
    records["root"] = [
        symbol.root or (name if roots_are_known else "")
        for symbol, name in zip(symbols, named, strict=True)
    ]
    records["underlying"] = [name for name, _ in roots]
    records["future"] = [symbol.coin and not symbol.kind for symbol in symbols]
    table.records = _one_underlying(records, options.underlying, account)


def set_futures_aside(table: Table, numbers: NumberReader, account: Account) -> None:
    """Remove the rows that are no options. A crypto future's price becomes its expiry's forward."""
    records = table.records
    futures = records[records["future"]]
    others = records["future"]
    if "strike" in records and (records["kind"] != "").any():
        has_no_strike = records["strike"].map(
            lambda cell: is_missing(cell) or rough_number(cell) == 0
        )
        others = others | (has_no_strike & (records["kind"] == ""))
        _take_underlyings_row(records, records[others & ~records["future"]], account)
    account.count_dropped(Drop.NOT_AN_OPTION, int(others.sum()))
    table.records = records = records[~others].reset_index(drop=True)
    sources = (("price",), ("bid", "ask"), ("last",))
    for roles in sources:
        if all(role in futures and futures[role].map(is_number).any() for role in roles):
            break
    else:
        return
    lines = futures["line"].tolist()
    prices = np.mean([numbers.read(role, futures[role].tolist(), lines) for role in roles], axis=0)
    by_expiry = {
        e: p for e, p in zip(futures["symbol_expiry"], prices.tolist(), strict=True) if p > 0
    }
    if "forward" not in records and "underlying_price" not in records:
        records["forward"] = pd.Series(
            [by_expiry.get(expiry, "") if expiry else "" for expiry in records["symbol_expiry"]],
            dtype=object,
        )
        account.assume("each expiry's forward is the price of its future")
    if "" in by_expiry and "spot" not in records:
        records["spot"] = pd.Series([by_expiry[""]] * len(records), dtype=object)
        account.assume("the spot is the price of the perpetual")


def _take_underlyings_row(records: pd.DataFrame, others: pd.DataFrame, account: Account) -> None:
    """Take a missing spot and date from the underlying's own row: a lone one with no expiry."""
    if len(others) != 1 or not is_missing((row := others.iloc[0]).get("expiry", "?")):
        return
    prices = [row[role] for role in ("price", "last") if is_number(row.get(role, ""))]
    if prices and "spot" not in records and "underlying_price" not in records:
        records["spot"] = pd.Series([prices[0]] * len(records), dtype=object)
        if "date" not in records and not is_missing(row.get("traded", "")):
            records["date"] = pd.Series([row["traded"]] * len(records), dtype=object)
        account.assume(f"line {row['line']} has no option, so it is the underlying's own")


def _one_underlying(records: pd.DataFrame, wanted: str | None, account: Account) -> pd.DataFrame:
    """Return the records of the `wanted` underlying, or of the file's only one."""
    names = sorted(set(records["underlying"]) - {""})
    listing = ", ".join(map(shown, names[:8])) + (" and more" if len(names) > 8 else "")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"the file has {len(names)} underlyings, {listing}; "
            f"{advice('underlying', shown(names[0]))}, or another"
        )
    if not names:
        if str(wanted).upper().lstrip("^$.") == "VIX":  # which changes how it is read
            account.underlying = "VIX"
        elif wanted is not None:
            warn(
                f"underlying = {shown(wanted)} picks nothing out, as no column of the file names "
                "one, so every row is read; if one does, name it (--column underlying=HEADING)"
            )
        return records
    name = (
        names[0] if wanted is None else index_and_settlement(str(wanted).upper().lstrip("^$."))[0]
    )
    if name not in names:
        raise InputError(
            f"underlying = {shown(wanted)} is not in the file, which has {listing}; "
            + advice("underlying", shown(names[0]))
        )
    account.underlying = name
    keep = records["underlying"].isin([name, ""] if len(names) == 1 else [name])
    account.count_dropped(Drop.OTHER_UNDERLYING, int((~keep).sum()))
    return records[keep].reset_index(drop=True)
