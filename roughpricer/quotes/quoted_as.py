"""Which columns hold the quotes, and what they are quoted as: prices, prices in coin, or vols."""

import numpy as np
import pandas as pd

from roughpricer._arrays import Flags, Floats
from roughpricer._checks import InputError
from roughpricer.quotes.columns import Columns
from roughpricer.quotes.options import advice
from roughpricer.quotes.vendors import PLACEHOLDER_VOLS
from roughpricer.tables.dates import parse_moment
from roughpricer.tables.numbers import has_percent_signs, rough_number

#: Sources of the quote as (bid, ask) or (mid,), best first. A last trade may be days old.
_PRICES_FIRST = (
    ("bid", "ask"),
    ("bid_vol", "ask_vol"),
    ("price",),
    ("vol",),
    ("value",),
    ("last",),
    ("vol_or_volume",),
)
_VOLS_FIRST = (("bid_vol", "ask_vol"), ("vol",), *_PRICES_FIRST)
#: A last trade that is this many days older than the newest says nothing of today's vol.
_STALE_DAYS = 4


def read_quotes_columns(columns: Columns, *, day_first: bool) -> None:
    """Add `bid`, `ask` and `mid` to the quotes, and set `columns.quoted_as`."""
    raw = columns.raw
    quotes = columns.quotes
    wanted = columns.options.values
    account = columns.account
    has_kinds = (quotes["kind"] != "").any()
    roles = _chosen_roles(
        columns, vols_first=wanted == "vols" or not (has_kinds or wanted or "bid" in raw)
    )
    values = [columns.take(role) for role in roles]
    quotes["bid"], quotes["ask"] = values if len(roles) == 2 else (np.nan, np.nan)
    quotes["mid"] = np.mean(values, axis=0)
    quotes["two_sided"] = len(roles) == 2
    quotes["placeholder"] = columns.placeholders.get(roles[0], False)
    quotes["stale"] = roles == ("last",) and _stale_trades(columns, day_first)
    quotes["own_vol"] = np.nan if has_placeholder_vols(columns) else own_vols(columns)
    # Prices that are too stale to give vols still tell the forward, as their errors mostly cancel.
    quotes["last"] = columns.peek("last") if roles == ("vol",) and has_kinds else np.nan
    has_percents = has_percent_signs(raw[roles[0]])
    if "vol" in roles[0] and wanted in ("prices", "coin"):
        remedy = advice("values", "'vols'")
        raise InputError(f"values = {wanted!r}, but the file has only vols; {remedy}")
    columns.quoted_as = wanted or (
        "vols" if "vol" in roles[0] or has_percents else _guess_quoted_as(columns, roles[0])
    )
    if columns.quoted_as == "vols":
        quotes[["bid", "ask", "mid"]] /= _vol_scale(columns, has_percents)
    elif columns.strike_base == "delta":
        raise InputError(
            "a delta gives a strike only with a vol, and these are read as prices; if they are "
            "vols, pass values='vols' (--values), and else give strikes"
        )
    elif not has_kinds:
        lack = "no column says whether these are calls or puts, in words such as call, put, C or P"
        if quotes.duplicated(["maturity", "strike", "moment"]).mean() > 1 / 3:  # so it has both
            account.lack(lack, "columns", "{'kind': <heading>}")
        else:
            account.lack(lack, "kind", "'call' or 'put'")
    if columns.table.sides_guessed:
        _check_sides(columns)


def own_vols(columns: Columns) -> Floats:
    """Return the file's own vols. They only serve as a check, so a bad cell is no error."""
    if "vol" not in columns.raw:
        return np.full(len(columns.raw), np.nan)
    try:
        return columns.peek("vol")
    except InputError:
        return np.array([rough_number(cell) for cell in columns.raw["vol"]])


def has_placeholder_vols(columns: Columns) -> bool:
    """Return whether most of the file's vols are those that Yahoo gives when it has no quotes."""
    vols = own_vols(columns)
    vols = vols[np.isfinite(vols)]
    for scale in (1, 100) if len(vols) else ():
        gaps = np.abs(vols[:, None] / scale - PLACEHOLDER_VOLS)
        # Yahoo's placeholders scatter in their fifth decimal, and its zero is 1e-5.
        matched = gaps.argmin(axis=1)[gaps.min(axis=1) < 7e-5]
        # A flat smile at 25% is no placeholder, but one with zeros or with steps is.
        zeros = (vols / scale < 1.5e-5).any()
        if 2 * len(matched) > len(vols) and (zeros or len(set(matched)) > 2):
            return True
    return False


def _chosen_roles(columns: Columns, *, vols_first: bool) -> tuple[str, ...]:
    """Return the best source of quotes that holds real numbers."""
    raw = columns.raw
    account = columns.account
    faults = {}

    def usable(roles: tuple[str, ...]) -> bool:
        return all(
            role in raw and role not in faults and (columns.peek(role) > 0).any() for role in roles
        )

    if has_placeholder_vols(columns):
        faults["vol"] = "the file's vols are placeholders"
    if "bid" in raw and "ask" in raw:
        unquoted = int(np.sum(~(columns.peek("bid") > 0) & ~(columns.peek("ask") > 0)))
        other_prices = 0
        if 2 * unquoted > len(raw):
            other_prices = max(int(np.sum(columns.peek(role) > 0)) for role in ("price", "last"))
        # A placeholder says that there is no market in that option, not that the market is shut.
        is_shut = 2 * columns.placeholders["bid"].sum() < unquoted
        if unquoted == len(raw) or (is_shut and other_prices > 2 * (len(raw) - unquoted)):
            count = "all" if unquoted == len(raw) else f"{unquoted:,} of {len(raw):,}"
            faults["bid"] = f"{count} bids and asks are zero, as they are out of hours"
    order = _VOLS_FIRST if vols_first else _PRICES_FIRST
    if next(filter(usable, order), None) == ("price",) and usable(("last",)):
        with np.errstate(all="ignore"):
            ratios = columns.peek("price") / columns.peek("last")
        # A premium for the whole contract is one multiple throughout. Stale trades are not.
        ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
        low, multiple, high = np.quantile(ratios, [0.25, 0.5, 0.75]) if len(ratios) else (0, 0, 0)
        # Multipliers start at 5, and a steady one keeps its quartiles within 20% of each other.
        if multiple > 3 and high < 1.2 * low:
            faults["price"] = f"{columns.table.headings['price']} is {multiple:.4g} times the price"
    reasons = ", and ".join(reversed(faults.values()))
    if (roles := next(filter(usable, order), None)) is None:
        if faults:
            raise InputError(
                f"{reasons}, so nothing in the file is a quote; download it while the market is "
                "open, or with the last prices"
            )
        raise InputError(
            "the file has no positive bids and asks, prices or vols; if other columns hold them, "
            + advice("columns", "{'bid': <heading>, 'ask': <heading>}")
        )
    if roles == ("last",):
        because = f"{reasons}, so " if faults else ""
        account.assume(f"{because}quotes are last trades, which may be stale", warn=True)
    elif "bid" in faults:
        account.assume(
            f"{reasons}, so quotes come from {columns.table.headings.get(roles[0], roles[0])}",
            warn=True,
        )
    return roles


def _stale_trades(columns: Columns, day_first: bool) -> Flags | bool:
    """Return which records were last traded over `_STALE_DAYS` before the newest trade."""
    if "traded" not in columns.raw:
        return False
    cells = columns.raw["traded"]
    # This column may be the only one whose dates show that they have the day first.
    day_first |= any(parse_moment(c, True) and not parse_moment(c, False) for c in set(cells))
    moments = {cell: parse_moment(cell, day_first) for cell in set(cells)}
    ordinals = {cell: moment.toordinal() for cell, moment in moments.items() if moment}
    days = pd.to_numeric(cells.map(ordinals))
    return np.asarray(days.max() - days > _STALE_DAYS)


def _vol_scale(columns: Columns, has_percents: bool) -> float:
    """Return 100 if the vols are in percent and 1 if they are decimals, and record which."""
    typical = columns.quotes["mid"][columns.quotes["mid"] > 0].median()
    # A vol of 3 could be 300% on a coin or 3% on a bond, so near that the user must say.
    if not (columns.options.vol_unit or has_percents) and 2 < typical < 4:
        what = f"a typical vol of {typical:.3g} may be a decimal or a percentage"
        columns.account.lack(what, "vol_unit", "'decimal' or 'percent'")
    unit = columns.options.vol_unit or ("percent" if has_percents or typical > 3 else "decimal")
    plural = "percentages" if unit == "percent" else "decimals"
    columns.account.facts["units"] = f"implied vols, as {plural}"
    return 100.0 if unit == "percent" else 1.0


def _rising_share(columns: Columns) -> "pd.Series[float]":
    """Return, by type, how often the quote rises from one strike to the next."""
    live = columns.live()
    moves = live.groupby(["maturity", "kind"])["mid"].diff()
    moved = moves.notna() & (moves != 0)
    return (moves[moved] > 0).astype(float).groupby(live["kind"][moved]).mean()


def _guess_quoted_as(columns: Columns, role: str) -> str:
    """Return "prices", "coin" or "vols" for quotes whose heading does not say, by their shape.

    Prices are monotonic in the strike, grow with the maturity, and are not far below the intrinsic
    value. Vols need be none of these. Prices in coin are a small share of the intrinsic value.
    """
    live = columns.live()
    typical = live["mid"].median()
    over_intrinsic = _over_intrinsic(columns, live)
    is_untyped = (live["kind"] == "").all()
    if role in ("bid", "value", "price", "last") and _could_be_vols(columns, live):
        rising = _rising_share(columns)
        # Noise may put a quarter of the steps out of order. With no type, the test is stricter.
        orderly = {"C": rising < 0.25, "P": rising > 0.75, "": (rising < 0.1) | (rising > 0.9)}
        could_be_prices = all(orderly[str(kind)][kind] for kind in rising.index)
        one_type = len(rising) < 2
        are_vols = role == "value" or not could_be_prices or (one_type and over_intrinsic < 0.2)
        if role in ("bid", "value") and are_vols:
            columns.account.assume("the quotes are implied vols, by their size and shape")
            return "vols"
        by_expiry = live.groupby("maturity")["mid"].median()
        grow_as_prices = could_be_prices and by_expiry.iloc[-1] > 1.5 * by_expiry.iloc[0]
        if role == "bid":
            in_doubt = one_type and not over_intrinsic < 2
        else:
            in_doubt = bool(is_untyped) and not grow_as_prices
        if in_doubt:
            what = f"the quotes, near {typical:.3g}, may be prices or implied vols"
            columns.account.lack(what, "values", "'vols' or 'prices'")
            return "vols"
    # Prices in coin are under 1, and so a tiny share of any strike in dollars.
    tiny = typical < min(1e-4 * live["strike"].median(), 1)
    if (over_intrinsic < 0.2 and typical < 1) or (columns.raw["coin"].any() and tiny):
        is_confirmed = columns.raw["coin"].any() or (live["own_vol"] > 0).any()
        doubt = "; only their size says so, so pass values='coin' or 'prices' (--values)"
        columns.account.assume(
            "prices are in coin, so each is worth its forward times as much"
            + ("" if is_confirmed else doubt),
            warn=not is_confirmed,
        )
        return "coin"
    return "prices"


def _over_intrinsic(columns: Columns, live: pd.DataFrame) -> float:
    """Return a typical ratio of the quote to the intrinsic value deep in the money, or NaN."""
    ratios = []
    for kind, sign in (("C", 1), ("P", -1)):
        intrinsic = sign * (live["level"] - live["strike"])
        deep = live["kind"].isin([kind, ""]) & (intrinsic / live["level"]).between(0.05, 10)
        ratios.append((live["mid"] / intrinsic)[deep].median())
    # With no type, it must be low whichever the type is.
    worst = np.fmax if (live["kind"] != "").any() else np.maximum
    return np.nan if columns.strike_base else float(worst(*ratios))


def _could_be_vols(columns: Columns, live: pd.DataFrame) -> bool:
    """Return whether the quotes are as small and flat as vols, and match any column of vols."""
    smiles = live.groupby(["maturity", "kind"])["mid"]
    span = (smiles.quantile(0.9) / smiles.quantile(0.1)).median()
    # Vols run from 0.02 as a decimal to 200 in percent. Prices span far more than a factor of 4.
    if not (0.02 < live["mid"].median() < 200 and span < 4):
        return False
    if "vol" not in columns.raw:
        return True
    vols = pd.Series(columns.peek("vol"), columns.quotes.index)[live.index]
    decades = np.log10(live["mid"] / vols[vols > 0]).abs().median()
    return not min(decades, abs(decades - 2)) > 0.02  # equal to that column, or in percent


def _check_sides(columns: Columns) -> None:
    """Check a guess of which columns are the calls', and swap the sides if the prices say so."""
    if columns.strike_base == "delta":
        columns.account.assume(
            "the numbers in the headings are taken for calls' deltas, which nothing confirms; if "
            "they are puts', head the columns 25P and so on",
            warn=True,
        )
        return
    rising = _rising_share(columns)
    if columns.quoted_as != "vols" and rising.get("C", 0) > rising.get("P", 1):
        columns.quotes["kind"] = columns.quotes["kind"].map({"C": "P", "P": "C"})
        columns.account.assume("the puts come first, as those prices rise with the strike")
    else:
        columns.account.assume("the calls come first, and then the puts")
