"""`read_quotes`, and the steps that take a table of raw cells to clean `Quotes`, in order."""

import datetime
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roughpricer._checks import InputError, collecting, shown
from roughpricer.model.dividends import Dividends, checked_dividends
from roughpricer.model.market import Market, with_curves
from roughpricer.model.origin import Origin, with_origin
from roughpricer.quotes import cleaning, deltas
from roughpricer.quotes.american import as_european, warn_of_dividend
from roughpricer.quotes.columns import Columns
from roughpricer.quotes.crosschecks import settle_rate
from roughpricer.quotes.doubts import doubts, remedy_for_drops, remedy_for_strikes
from roughpricer.quotes.finding import find_table
from roughpricer.quotes.forwards import Curves, given_forwards, term_structure
from roughpricer.quotes.headers import QUOTE_ROLES
from roughpricer.quotes.identity import identify, set_futures_aside
from roughpricer.quotes.options import Account, Drop, Options, advice
from roughpricer.quotes.quoted_as import read_quotes_columns
from roughpricer.quotes.result import COLUMNS, Quotes
from roughpricer.quotes.strikes import read_strikes, rescale_strikes
from roughpricer.quotes.table import LEFT_OUT, Table
from roughpricer.quotes.timing import add_maturities, listings_of
from roughpricer.tables.numbers import NumberReader
from roughpricer.tables.sources import read_sheets

#: Far above any listed chain's count, so a file with more probably mixes several days.
MAX_EXPIRIES = 1_000


def read_quotes(
    source: Any,
    *,
    date: str | datetime.date | None = None,
    spot: float | None = None,
    forwards: Any = None,
    rate: float | None = None,
    dividend: float | None = None,
    underlying: str | None = None,
    expiry: str | datetime.date | float | None = None,
    kind: str | None = None,
    values: str | None = None,
    expiry_unit: str | None = None,
    strike_unit: str | None = None,
    vol_unit: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | None = None,
    exercise: str | None = None,
    cash_dividends: Any = None,
) -> Quotes:
    """Read option quotes from a vendor's file, and clean them.

    Most files need no option. Where a file is ambiguous, the error names the one that settles it.

    Parameters
    ----------
    source : path, open file or DataFrame
        CSV, text, xlsx, JSON or Parquet, perhaps in a zip or gzip file. It may hold a long table,
        calls and puts side by side, or a grid of vols.
    date : str or date, optional
        The date of the quotes. It also picks one day from a file that has several.
    spot : float, optional
    forwards : array_like, mapping or path, optional
        One forward for each expiry, in the file's order; a mapping from expiries to forwards; or
        a file of either kind.
    rate, dividend : float, optional
        Continuous rates, used where neither the file nor put-call parity gives them.
    underlying : str, optional
        The one to read, from a file that has several. One that names none is read whole.
    expiry : str, date or float, optional
        The expiry, for a file that does not state it.
    kind : {"call", "put"}, optional
        The type, for a file that does not state it.
    values : {"prices", "vols", "coin"}, optional
        What the quotes are; "coin" is prices in units of the underlying.
    expiry_unit : {"days", "weeks", "months", "years"}, optional
    strike_unit : {"absolute", "thousandths", "spot", "forward", "delta"}, optional
        "spot" and "forward" mean moneyness: the strike over that.
    vol_unit : {"decimal", "percent"}, optional
    day_first : bool, optional
        Whether 01/02/2027 is in February.
    decimal : {".", ","}, optional
    columns : mapping, optional
        Roles to headings, or to column numbers from 1: ``{"strike": "Px", "call_bid": 4}``.
    sheet : str, optional
        The sheet of a workbook, or the file in an archive, where several hold the same options.
    exercise : {"european", "american"}, optional
        American prices have their premium for early exercise taken out. By default the file's
        column of styles decides; with none they are European, with a warning if parity objects.
    cash_dividends : mapping, optional
        Amounts by ex-date or time, which the market keeps. Without them the yield is continuous.

    Returns
    -------
    Quotes

    Examples
    --------
    >>> grid = pd.DataFrame({"Tenor": ["3M", "1Y"], "90%": [24.0, 23.0], "100%": [20.0, 21.0]})
    >>> read_quotes(grid, spot=4000, rate=0.03).to_frame()["strike"].tolist()
    [3600.0, 4000.0, 3600.0, 4000.0]
    """
    options = Options(**{name: value for name, value in locals().items() if name != "source"})
    account = Account()
    sheet_found, table = find_table(read_sheets(source), options, account)
    numbers = number_reader(table, options, prefers_point=sheet_found.prefers_point)
    return quotes_in(table, numbers, options, account, file_name(source))


def file_name(source: Any) -> str:
    """Return the name of a source that is a path, or ""."""
    return Path(source).name if isinstance(source, str | os.PathLike) else ""


def number_reader(table: Table, options: Options, *, prefers_point: bool) -> NumberReader:
    """Return the reader of a table's numbers, which learns the decimal mark from a sample."""
    numeric = [
        role
        for role in table.records
        if role in (*QUOTE_ROLES, "strike", "value", "forward", "spot")
    ]
    sample = table.records[numeric].iloc[:: len(table.records) // 2_000 + 1].to_numpy().ravel()
    return NumberReader(sample, options.decimal, prefers_point=prefers_point)


def quotes_in(
    table: Table, numbers: NumberReader, options: Options, account: Account, name: str
) -> Quotes:
    """Return one day's clean quotes from a table. Its file's `name` may say it is the VIX's."""
    account.count_dropped(Drop.NOT_A_QUOTE, table.text_rows)
    identify(table, options, account)
    if re.findall("vix|spx", name.lower()) == ["vix"] and options.underlying is None:
        account.underlying = account.underlying or "VIX"
    set_futures_aside(table, numbers, account)
    if table.records.empty:
        raise InputError(
            "the file holds futures but no options; check the download, or "
            + advice("underlying", "<one that has options>")
        )
    calendar = add_maturities(table, numbers, options, account)
    read = Columns(table, numbers, options, account)
    read.read_market()
    read_strikes(read)
    read_quotes_columns(read, day_first=calendar.day_first)
    rescale_strikes(read)
    settle_rate(read)
    _require_level(read, options, account)
    account.require_complete()
    if options.forwards is not None:
        maturities = read.quotes["maturity"].to_numpy()
        read.quotes["forward"] = given_forwards(options.forwards, maturities, calendar)
    read.mark_errors()
    usable = _require_some(
        cleaning.drop_unusable(read.quotes, read.quoted_as, account), account, options
    )
    if options.exercise is None and "style" in read.raw:
        style = "american" if usable["american"].any() else "european"
        options = replace(options, exercise=style)
    today = calendar.today.date() if calendar.today else None
    quotes, curves = _clean(usable, read, options, account, today)

    roles = {*read.used, LEFT_OUT}
    used = (f"{role} = {name}" for role, name in table.headings.items() if role in roles)
    priced = "prices in coin" if read.quoted_as == "coin" else "prices"
    facts = {"layout": table.layout, "columns": ", ".join(used), "units": priced} | account.facts
    if account.underlying:
        facts["underlying"] = shown(account.underlying)
    underlying = shown(account.underlying).strip("'")  # shortened to one line
    origin = Origin(
        underlying,
        listings=listings_of(quotes, calendar.today, options.exercise == "american"),
    )
    return Quotes(
        with_origin(_market(curves, read.spot, origin.listings.quoted_at, options), origin),
        today,
        tuple(account.assumptions),
        np.asarray(quotes[list(COLUMNS)].to_records(index=False)),
        tuple(facts.items()),
        tuple((reason.value, count) for reason, count in account.dropped.items()),
        tuple(curves.table["source"]),
        tuple(account.doubts),
        underlying,
    )


def _require_level(columns: Columns, options: Options, account: Account) -> None:
    """Check that something fixes the level of the underlying."""
    quotes = columns.quotes
    forwards = options.forwards is not None or quotes["forward"].notna().any()
    if columns.spot is not None or (forwards and columns.strike_base != "spot"):
        return
    if columns.strike_base and columns.quoted_as == "vols" and not forwards:
        columns.spot = 1.0
        account.assume("the spot is not given, so it is 1 and strikes are moneyness")
    elif columns.strike_base or columns.quoted_as != "prices" or quotes["kind"].nunique() < 2:
        account.lack("the spot is not given, and no put-call pairs imply it", "spot", "<number>")


def _market(
    curves: Curves, close: float | None, now: datetime.date | None, options: Options
) -> Market:
    # Midnight in a time zone is a time of day, though no date can say so.
    clock = now.timetz() if isinstance(now, datetime.datetime) else None
    flat = Market(curves.spot, date=now, cash_dividends=options.cash_dividends, time_of_day=clock)
    table = curves.table
    return with_curves(
        flat, table.index, table["forward"], table["discount"], close=close, gap=curves.gap
    )


def _as_european(
    quotes: pd.DataFrame,
    spot: float | None,
    dividends: Dividends,
    options: Options,
    account: Account,
) -> pd.DataFrame:
    """Return American quotes as European prices, and record that in the account."""

    def find_curves(prices: pd.DataFrame) -> Curves:
        with collecting([]):  # only the final curves, found later, may warn or assume
            scrap = Account(account.underlying)
            return term_structure(prices, "prices", spot, dividends, options, scrap)

    european = as_european(quotes, find_curves, dividends)
    account.count_dropped(Drop.IN_THE_MONEY, len(quotes) - len(european))
    account.assume("the options are American, so the premium for early exercise is taken out")
    return european


def _require_some(quotes: pd.DataFrame, account: Account, options: Options) -> pd.DataFrame:
    """Return the quotes, or raise an error with the likeliest remedy if none is left."""
    if quotes.empty:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in account.dropped.items())
        raise remedy_for_drops(account, options).error(f"no quote is left ({counts})")
    return quotes


def _clean(
    quotes: pd.DataFrame,
    columns: Columns,
    options: Options,
    account: Account,
    today: datetime.date | None,
) -> tuple[pd.DataFrame, Curves]:
    """Return the quotes with absolute strikes, forwards and vols, and their expiries' curves."""
    if (count := quotes["maturity"].nunique()) > MAX_EXPIRIES:
        raise InputError(
            f"the file has {count:,} expiries, over the limit of {MAX_EXPIRIES:,}; if it has "
            "several days' quotes, " + advice("columns", "{'date': <heading>}")
        )
    if columns.strike_base == "spot" and columns.spot is not None:
        quotes = quotes.assign(strike=quotes["strike"] * columns.spot)
    # Parity needs absolute strikes.
    quoted_as = "vols" if columns.strike_base in ("forward", "delta") else columns.quoted_as
    dividends = Dividends.of(checked_dividends(options.cash_dividends), today)
    is_priced_american = options.exercise == "american" and quoted_as == "prices"
    if is_priced_american:
        quotes = _as_european(quotes, columns.spot, dividends, options, account)
    curves = term_structure(quotes, quoted_as, columns.spot, dividends, options, account)
    curve = curves.table
    spot = curves.spot
    if is_priced_american and options.cash_dividends is None:
        warn_of_dividend(curves, account)
    quotes = quotes.assign(
        **{name: quotes["maturity"].map(curve[name]) for name in ("forward", "discount")}
    )
    if columns.strike_base == "delta":
        terms = (quotes[name].to_numpy() for name in ("strike", "mid", "maturity"))
        quotes = quotes.assign(strike=deltas.strikes_at(*terms))
        quotes = quotes.sort_values(["maturity", "strike"])
    if columns.strike_base in ("forward", "delta"):
        quotes = quotes.assign(strike=quotes["strike"] * quotes["forward"])
    ratios = quotes["strike"] / quotes["forward"]
    if not ratios.between(1 / 3, 3).any():
        typical = quotes["strike"].median()
        remedy = remedy_for_strikes(typical, spot, options)
        raise remedy.error(f"strikes near {typical:g} do not fit the spot, {spot:g}")
    quotes = _require_some(cleaning.with_vols(quotes, columns.quoted_as, account), account, options)
    for doubt in doubts(quotes, columns.quotes, columns.quoted_as, account):
        account.assume(doubt, warn=True)
    quotes = quotes.assign(kind=quotes["kind"].map({"C": "call", "P": "put"}))
    return quotes, curves._replace(table=curve.loc[quotes["maturity"].unique()])
