"""The reader's steps, in order."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from roughpricer._checks import InputError, shown
from roughpricer.model.market import Market
from roughpricer.quotes import cleaning
from roughpricer.quotes.forwards import given_forwards, term_structure
from roughpricer.quotes.grids import grid_table
from roughpricer.quotes.headers import QUOTE_ROLES, checked_mapping
from roughpricer.quotes.identity import identify
from roughpricer.quotes.listings import listed_table
from roughpricer.quotes.numbers import NumberReader
from roughpricer.quotes.options import Account, Options
from roughpricer.quotes.result import COLUMNS, Quotes
from roughpricer.quotes.sources import Sheet, read_sheets
from roughpricer.quotes.table import Table
from roughpricer.quotes.timing import add_maturities
from roughpricer.quotes.units import Units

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
) -> Quotes:
    """Read option quotes from a vendor's file, and clean them.

    Most files need no option. Where a file is ambiguous, the error names the one that settles it.

    Parameters
    ----------
    source : path, open file or DataFrame
        CSV, text or xlsx: a long table, calls and puts side by side, or a grid of vols.
    date : str or date, optional
        The date of the quotes. It also picks one day from a file that has several.
    spot : float, optional
    forwards : array_like, mapping or path, optional
        One forward for each expiry, in the file's order; a mapping from expiries to forwards; or
        a file of either kind.
    rate, dividend : float, optional
        Continuous rates, used where neither the file nor put-call parity gives them.
    underlying : str, optional
        The one to read, from a file that has several.
    expiry : str, date or float, optional
        The expiry, for a file that does not state it.
    kind : {"call", "put"}, optional
        The type, for a file that does not state it.
    values : {"prices", "vols", "coin"}, optional
        What the quotes are; "coin" is prices in units of the underlying.
    expiry_unit : {"days", "weeks", "months", "years"}, optional
    strike_unit : {"absolute", "thousandths", "spot", "forward"}, optional
        The last two mean moneyness: the strike over the spot or the forward.
    vol_unit : {"decimal", "percent"}, optional
    day_first : bool, optional
        Whether 01/02/2027 is in February.
    decimal : {".", ","}, optional
    columns : mapping, optional
        Roles to headings, or to column numbers from 1: ``{"strike": "Px", "call_bid": 4}``.
    sheet : str, optional
        The sheet of a workbook in which several hold quotes.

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
    found, table = _find(read_sheets(source), options)
    numeric = [
        role
        for role in table.records
        if role in (*QUOTE_ROLES, "strike", "value", "forward", "spot")
    ]
    sample = table.records[numeric].iloc[:: len(table.records) // 2_000 + 1].to_numpy().ravel()
    numbers = NumberReader(sample, decimal, prefers_point=found.prefers_point)

    identify(table, options, account)
    calendar = add_maturities(table, numbers, options, account)
    units = Units(table, numbers, options, account)
    units.read()
    _require_level(units, options, account)
    account.require_complete()
    if forwards is not None:
        maturities = units.quotes["maturity"].to_numpy()
        units.quotes["forward"] = given_forwards(forwards, maturities, calendar)
    quotes, curve, spot = _clean(units, options, account)

    used = (f"{role} = {name}" for role, name in table.headings.items() if role in units.used)
    priced = "prices in coin" if units.measure == "coin" else "prices"
    facts = {"layout": table.layout, "columns": ", ".join(used), "units": priced} | account.facts
    if table.text_rows:
        facts["skipped"] = f"{table.text_rows:,} rows of text"
    return Quotes(
        Market.from_forwards(spot, curve.index, curve["forward"], curve["discount"]),
        calendar.today.date() if calendar.today else None,
        tuple(account.assumptions),
        np.asarray(quotes[list(COLUMNS)].to_records(index=False)),
        tuple(facts.items()),
        tuple(account.dropped.items()),
        tuple(curve["source"]),
    )


def _find(sheets: list[Sheet], options: Options) -> tuple[Sheet, Table]:
    names = ", ".join(shown(sheet.name) for sheet in sheets[:10])
    if options.sheet is not None:
        sheets = [
            sheet for sheet in sheets if sheet.name.casefold() == str(options.sheet).casefold()
        ]
        if not sheets:
            raise InputError(
                f"sheet = {shown(options.sheet)} is not in the file, which has {names}"
            )
    mapping = {} if options.columns is None else checked_mapping(options.columns)
    tables = [
        (sheet, table)
        for sheet in sheets
        if (table := listed_table(sheet, mapping) or (None if mapping else grid_table(sheet)))
    ]
    filled = [(sheet, table) for sheet, table in tables if len(table.records)]
    if len(filled) > 1:
        raise InputError(
            f"several sheets hold quotes, among {names}; choose one with sheet (--sheet)"
        )
    if filled:
        return filled[0]
    rows = [row for sheet in sheets for row in sheet.rows[:20]]
    if tables or not rows:
        raise InputError("the file holds no rows of quotes; check that the download is complete")
    widest = ", ".join(map(shown, max(rows, key=len)[:12]))
    wanted = f" with the columns {shown(list(mapping.values()))}" if mapping else ""
    raise InputError(
        f"no header{wanted} names a strike and a bid and ask, price or vol; the widest row starts "
        f"{widest}; name the columns, as in columns={{'strike': 'K'}} (--column strike=K)"
    )


def _require_level(units: Units, options: Options, account: Account) -> None:
    """Check that something fixes the level of the underlying."""
    quotes = units.quotes
    forwards = options.forwards is not None or quotes["forward"].notna().any()
    if units.spot is not None or (forwards and units.strike_base != "spot"):
        return
    if units.strike_base and units.measure == "vols" and not forwards:
        units.spot = 1.0
        account.assume("the spot is not given, so it is 1 and strikes are moneyness")
    elif units.strike_base or units.measure != "prices" or quotes["kind"].nunique() < 2:
        account.lack("the spot is not given, and no put-call pairs imply it", "spot", "<number>")


def _clean(
    units: Units, options: Options, account: Account
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    def require_some(quotes: pd.DataFrame) -> pd.DataFrame:
        if quotes.empty:
            counts = ", ".join(f"{count:,} {reason}" for reason, count in account.dropped.items())
            raise InputError(f"no quote is left ({counts}); check the date, the spot and the units")
        return quotes

    quotes = require_some(cleaning.drop_unusable(units.quotes, units.measure, account))
    if (count := quotes["maturity"].nunique()) > MAX_EXPIRIES:
        raise InputError(
            f"the file has {count:,} expiries, over the limit of {MAX_EXPIRIES:,}; keep one date"
        )
    if units.strike_base == "spot" and units.spot is not None:
        quotes = quotes.assign(strike=quotes["strike"] * units.spot)
    # Parity needs absolute strikes.
    measure = "vols" if units.strike_base == "forward" else units.measure
    curve, spot = term_structure(quotes, measure, units.spot, options, account)
    quotes = quotes.assign(
        **{name: quotes["maturity"].map(curve[name]) for name in ("forward", "discount")}
    )
    if units.strike_base == "forward":
        quotes = quotes.assign(strike=quotes["strike"] * quotes["forward"])
    ratios = quotes["strike"] / quotes["forward"]
    if not ratios.between(1 / 3, 3).any():
        raise InputError(
            f"strikes near {quotes['strike'].median():g} do not fit the spot, {spot:g}; "
            "check spot (--spot), or pass strike_unit (--strike-unit)"
        )
    quotes = require_some(cleaning.with_vols(quotes, units.measure, account))
    if account.dropped["arbitrage"] > len(quotes) / 3:
        account.assume(
            f"{account.dropped['arbitrage']:,} quotes are dropped as arbitrage, which is many; "
            "check the spot, the type and the units",
            warn=True,
        )
    quotes = quotes.assign(kind=quotes["kind"].map({"C": "call", "P": "put"}))
    return quotes, curve.loc[quotes["maturity"].unique()], spot
