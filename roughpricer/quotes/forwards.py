"""Each expiry's forward and discount: as given, else from parity, else from spot and rates."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import DAYS_PER_YEAR
from roughpricer.model.dividends import Dividends
from roughpricer.quotes.calendars import Calendar, as_cell
from roughpricer.quotes.headers import meaning_of
from roughpricer.quotes.options import Account, Options, advice
from roughpricer.quotes.parity import Pairs, early_exercise
from roughpricer.quotes.spots import spot_gap, stale_spot
from roughpricer.quotes.table import TIME_ROLES
from roughpricer.tables.numbers import NumberReader, is_number
from roughpricer.tables.sources import read_sheets

#: Parity's rate is used only if its standard error is below this, as short expiries' seldom is.
_RATE_ERROR = 0.003
#: Parity's rate is not believed outside this range.
_LOWEST_RATE, _HIGHEST_RATE = -0.03, 0.6
#: The file's rate draws a warning if it is further than this from the one that is used.
_RATE_GAP = 0.03
#: Parity contradicts a forward beyond this share of it, times the root of the maturity. Such a gap
#: would put a step of a quarter of a vol point in the smile.
_FORWARD_GAP = 0.001
#: Fewer put-call pairs than this cannot contradict a forward.
_SURE_PAIRS = 4
#: A gap between the spot and the forwards' start is reported from one basis point.
_NOTABLE_GAP = 1e-4


def given_forwards(given: Any, maturities: Floats, calendar: Calendar) -> Floats:
    """Return each record's forward, from one for each expiry in file order, or from a mapping."""
    keys = None
    role = "expiry"
    if isinstance(given, str | os.PathLike | pd.DataFrame) or hasattr(given, "read"):
        role, keys, given = _read_file(given, calendar.options)
    elif isinstance(given, Mapping):
        keys = [as_cell(key) for key in given]
        given = list(given.values())
        role = "years"
    forwards = check.reals("forwards", given, 0, low_open=True)
    position, expiries = pd.factorize(maturities, use_na_sentinel=False)
    if keys is None:
        if len(forwards) != len(expiries):
            raise check.InputError(
                f"forwards has {len(forwards)} values for the file's {len(expiries)} expiries; "
                "give one for each, in the file's order, or map expiries to forwards (--forwards)"
            ).advising("forwards")
        return forwards[position]
    times = calendar.years(role, keys, list(range(1, len(keys) + 1)))
    calendar.account.require_complete()
    gaps = np.nan_to_num(np.abs(np.subtract.outer(expiries, times)), nan=np.inf)
    if (missing := (gaps.min(axis=1) > 0.75 / DAYS_PER_YEAR) & (expiries > 0)).any():
        raise check.InputError(
            f"forwards has no value for the maturity {expiries[missing][0]:.4g}; add it to "
            "forwards (--forwards)"
        ).advising("forwards")
    return np.asarray(forwards[gaps.argmin(axis=1)][position])


def _read_file(source: Any, options: Options) -> tuple[str, list[Any] | None, Floats]:
    """Return a file of forwards as its expiries' role, their cells or None, and the forwards."""
    sheet = read_sheets(source)[0]
    start = next(
        (index for index, row in enumerate(sheet.rows) if is_number(row[-1])), len(sheet.rows)
    )
    rows = sheet.rows[start:]
    header = sheet.rows[start - 1] if start else []
    roles: dict[str, int] = {}
    for column, cell in enumerate(header):
        if meaning := meaning_of(cell):
            roles.setdefault(meaning.role, column)
    width = max(map(len, rows), default=0)
    if len(header) == 1 and width == 2:  # one column, cut in two at its decimal commas
        rows = [[",".join(map(str, row))] for row in rows]
        width = 1
    if not rows or (width > 2 and "forward" not in roles) or any(len(row) < width for row in rows):
        raise check.InputError(
            "the forwards file must have a column of forwards, and may have one of expiries"
        )
    cells = [row[roles.get("forward", -1)] for row in rows]
    reader = NumberReader(cells, options.decimal, prefers_point=sheet.prefers_point)
    role = next(
        (role for role in TIME_ROLES if role in roles),
        "expiry" if width == 2 and not header else "",
    )
    keys = [row[roles.get(role, 0)] for row in rows] if role else None
    return role, keys, reader.read("the forward", cells, sheet.lines[start:])


def _interpolated(times: Floats, values: Floats) -> Floats:
    """Return values with each NaN filled in linearly in time, and flat beyond the known ones."""
    known = np.isfinite(values)
    return np.interp(times, times[known], values[known]) if known.any() else values


class Curves(NamedTuple):
    """A table of the `forward`, `discount` and forward's `source` by maturity, and the spot."""

    table: pd.DataFrame
    spot: float
    gap: float = 0.0  # the log of `start` over the spot; see `spot_gap`

    @property
    def start(self) -> float:
        """The level of the underlying when the options were quoted."""
        return float(self.spot * np.exp(self.gap))


def _paid_out(dividends: Dividends, times: Floats, rates: Floats) -> Floats:
    """Return what cash dividends take from each forward: their sum, grown at that time's rate."""
    waits = times - dividends.times[:, None]
    return np.asarray(dividends.amounts @ ((waits > -1e-10) * np.exp(rates * waits)))


def _rates(
    curve: pd.DataFrame,
    pairs: dict[float, Pairs],
    american: bool,
    options: Options,
    account: Account,
) -> Floats:
    """Return each expiry's rate: from its discount, else from parity, else as it is stated.

    Gaps are interpolated, so the rates are NaN only if no expiry has one.
    """
    times = curve.index.to_numpy()
    stated = curve["rate"].to_numpy() if options.rate is None else np.full(len(times), options.rate)
    rates = -np.log(curve["discount"].to_numpy()) / times
    for index, (time, expiry) in enumerate(pairs.items()):
        # Below the money, an American put's right to exercise early is worth little.
        usable = expiry.side(-1) if american and not options.exercise else expiry
        discount, error = usable.discount()
        rate = -np.log(discount) / time if discount > 0 else np.nan
        sure = error / time < _RATE_ERROR and _LOWEST_RATE < rate < _HIGHEST_RATE
        if np.isnan(rates[index]) and sure and not (american and np.isfinite(stated[index])):
            rates[index] = rate
    if options.rate is None and (odd := np.abs(rates - stated) > _RATE_GAP).any():
        account.assume(
            f"the file's rate is {stated[odd][0]:.2%}, but its prices or discounts give "
            f"{rates[odd][0]:.2%}, which is used",
            warn=True,
        )
    return _interpolated(times, np.where(np.isfinite(rates), rates, stated))


def term_structure(
    quotes: pd.DataFrame,
    quoted_as: str,
    spot: float | None,
    dividends: Dividends,
    options: Options,
    account: Account,
) -> Curves:
    """Return each expiry's forward and discount, from the quotes and the user's options.

    A forward is the given one, else parity's, else the spot grown at a carry. Parity also replaces
    a file's forward that it contradicts, but never the user's.
    """
    curve = quotes.groupby("maturity")[["forward", "discount", "rate", "dividend"]].median()
    times = curve.index.to_numpy()
    forwards = curve["forward"].to_numpy(copy=True)
    sources = np.where(np.isfinite(forwards), "given", "").astype(object)
    pairs = Pairs.by_maturity(quotes) if quoted_as == "prices" else {}
    if (
        quoted_as == "vols"
        and (quotes["last"] > 0).any()
        and not np.isfinite(forwards).any()
        and options.dividend is None
    ):
        pairs = Pairs.by_maturity(quotes.assign(mid=quotes["last"].where(quotes["last"] > 0)))
    american = options.exercise == "american"
    if options.exercise is None and quoted_as == "prices":
        american = _warn_of_early_exercise(pairs, account)

    rates = _rates(curve, pairs, american, options, account)
    no_rate = np.isnan(rates).all()
    rates = np.nan_to_num(rates)
    discounts = np.exp(-rates * times)

    clashes = []
    for index, expiry in enumerate(pairs.values()):
        if not (len(expiry) and (forward := expiry.forward(discounts[index])) > 0):
            continue
        slack = _FORWARD_GAP * forward * times[index] ** 0.5 + expiry.scatter(discounts[index])
        is_wrong = (
            len(expiry) >= _SURE_PAIRS and abs(forwards[index] - forward) > slack and not american
        )
        if is_wrong:
            clashes.append((times[index], forwards[index], forward))
        if not sources[index] or (is_wrong and options.forwards is None):
            forwards[index] = forward
            sources[index] = "parity"
    if clashes:
        chosen = "parity is" if options.forwards is None else "yours are"
        time, given, implied = clashes[0]
        account.assume(
            f"{len(clashes)} of the forwards contradict put-call parity: at {time:.3g} years, "
            f"{given:.6g} against {implied:.6g}; {chosen} used",
            warn=True,
        )
    known = np.isfinite(forwards)
    if account.is_vix:
        if known.any():
            return _futures(times, forwards, discounts, sources, spot, account)
        account.assume(
            "a VIX option's forward is its future, which nothing gives, so the spot stands in and "
            "may be far from it; pass the futures as forwards (--forwards)",
            warn=True,
        )

    paid_out = _paid_out(dividends, times, rates)
    gross = forwards + paid_out  # the forwards as they would be with no cash dividends
    if spot is None:
        if not known.any():
            account.lack("no forward, spot or put-call pair fixes the level", "spot", "<number>")
            account.require_complete()
        spot = float((gross * discounts)[known][0])
        account.assume("the spot is not given, so it is the first forward, discounted")
    elif stale := stale_spot(times[known], gross[known], spot):
        _require_near(spot, times[known][0], gross[known][0])
        account.assume(stale.replaced if options.spot is None else stale.kept, warn=True)
        spot = options.spot or stale.implied
    gap = spot_gap(times[known], gross[known], spot, rates[0])
    if abs(gap) > _NOTABLE_GAP:
        account.assume(
            f"the forwards start {1e4 * gap:+.3g} bp from the spot, which is a gap and no carry"
        )

    # The forwards that are still unknown grow from the start at a carry.
    start = spot * np.exp(gap)
    yields = (
        curve["dividend"].to_numpy()
        if options.dividend is None
        else np.full(len(times), options.dividend)
    )
    carry = rates - np.nan_to_num(yields)
    sources[~known] = "spot and rates"
    if known.any() and np.isnan(yields).all():
        carry = _carry(times, gross, start)
        sources[~known] = "neighbours"
    elif not known.any() and no_rate and np.isnan(yields).all():
        account.assume(
            "with no forwards, rate or dividend, each forward is the spot; "
            "pass forwards (--forwards), or rate and dividend (--rate, --dividend)",
            warn=True,
        )
    if no_rate and quoted_as == "prices":
        account.assume("no discount could be found, so the rate is 0")
    gross = np.where(known, gross, start * np.exp(carry * times))
    _require_near(spot, times[0], gross[0])
    forwards = np.where(known, forwards, gross - paid_out)
    if (forwards <= 0).any():
        raise check.InputError(
            f"the cash dividends leave nothing of the spot, {spot:g}; pass cash_dividends in its "
            "units (--cash-dividends)"
        )
    table = pd.DataFrame({"forward": forwards, "discount": discounts, "source": sources}, times)
    return Curves(table, spot, gap)


def _warn_of_early_exercise(pairs: dict[float, Pairs], account: Account) -> bool:
    """Warn if options that are read as European look American. Return whether the puts do."""
    of_puts, of_calls = early_exercise(pairs)
    if of_puts or of_calls:
        overstated = "long puts" if of_puts else "calls before a dividend"
        account.assume(
            "parity shows early exercise, but the options are read as European, which overstates "
            f"the vols of {overstated}; if they are American, pass "
            "exercise='american' (--exercise)",
            warn=True,
        )
    return of_puts


def _futures(
    times: Floats,
    forwards: Floats,
    discounts: Floats,
    sources: Any,
    spot: float | None,
    account: Account,
) -> Curves:
    """Return the curves of VIX options. The VIX cannot be held, so its spot gives no forward."""
    known = np.isfinite(forwards)
    account.assume("the options are on the VIX, so each forward is a future, with no carry")
    sources[~known] = "neighbours"
    curve = {"forward": _interpolated(times, forwards), "discount": discounts, "source": sources}
    return Curves(pd.DataFrame(curve, times), spot or float(forwards[known][0]))


def _require_near(spot: float, time: float, forward: float) -> None:
    """Refuse a spot that differs from the first forward by more than any carry explains."""
    if abs(np.log(forward / spot)) > 0.25 + 0.5 * time:
        raise check.InputError(
            f"the spot, {spot:g}, does not fit the first forward, {forward:g}; "
            f"{advice('spot', f'{forward:.6g}')}, or the exact one"
        ).advising("spot")


def _carry(times: Floats, forwards: Floats, spot: float) -> Floats:
    """Return the carry a year to each time, by interpolating the known log forwards.

    Past the last known forward, the carry stays at that forward's.
    """
    known = np.isfinite(forwards)
    logs = np.log(forwards[known] / spot)
    inside = np.minimum(times, times[known][-1])
    return np.asarray(np.interp(inside, [0, *times[known]], [0, *logs]) / inside)
