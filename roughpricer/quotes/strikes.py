"""What a table's strikes are: absolute, in thousandths, moneyness or deltas."""

import re

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._checks import InputError
from roughpricer.quotes import deltas
from roughpricer.quotes.columns import Columns
from roughpricer.quotes.options import advice
from roughpricer.tables.numbers import has_percent_signs


def read_strikes(columns: Columns) -> None:
    """Add `strike` to the quotes, and set `columns.strike_base` if it is not absolute."""
    raw = columns.raw
    unit = columns.options.strike_unit
    roles = ("strike", "symbol_strike", "moneyness", "log_strike", "delta")
    if (role := next((role for role in roles if role in raw), None)) is None:
        raise InputError(
            "no column gives the strike; " + advice("columns", "{'strike': <heading>}")
        )
    columns.used.add(role)
    if _are_deltas(columns, role):
        columns.quotes["strike"] = _call_deltas(columns, role)
        columns.strike_base = "delta"
        return
    strikes = _numbers(columns, role)
    if role == "log_strike":
        strikes = np.exp(np.clip(strikes, -50, 50))
        columns.strike_base = unit or "forward"
    elif unit in ("spot", "forward") or (unit is None and _is_moneyness(columns, role, strikes)):
        titles = " ".join(columns.table.titles).lower()
        said_forward = re.search(r"(forward|fwd)[ -]*money|k ?/ ?f|atmf", titles)
        columns.strike_base = unit or ("forward" if said_forward else "spot")
        # Moneyness lies around 1 or around 100, so 10 parts the two.
        strikes = strikes / (100 if np.nanmedian(strikes) > 10 else 1)
        if unit is None:
            columns.account.assume(f"moneyness is the strike over the {columns.strike_base}")
    columns.quotes["strike"] = strikes


def _numbers(columns: Columns, role: str) -> Floats:
    """Return a column of strikes as numbers. A grid's ATM counts as 100%."""
    raw = columns.raw
    if role == "symbol_strike":
        return raw[role].to_numpy(dtype=np.float64)
    if "value" in raw:
        return columns.numbers_in(
            role, ["100%" if deltas.is_at_the_money(c) else c for c in raw[role]]
        )
    return columns.peek(role)


def _corner(columns: Columns) -> str:
    """Return the text before a grid's levels, which may say what they are; "" for a listing."""
    return columns.table.titles[-1].lower() if "value" in columns.raw else ""


def _are_deltas(columns: Columns, role: str) -> bool:
    if columns.options.strike_unit is not None:
        return columns.options.strike_unit == "delta"
    if "value" not in columns.raw:
        return role == "delta"
    labels = columns.raw[role].unique()
    titles = " ".join(columns.table.titles).lower()
    if "delta" in _corner(columns) or any(deltas.labelled_delta(label) for label in labels):
        return True
    return (
        "delta" in titles
        and not np.nanmax(np.abs(_numbers(columns, role))) > 100
        and "money" not in _corner(columns)
    )


def _call_deltas(columns: Columns, role: str) -> Floats:
    """Return the delta of the call at each strike."""
    cells = columns.raw[role].tolist()
    account = columns.account
    labelled = np.array([deltas.labelled_delta(cell) or np.nan for cell in cells])
    centred = np.array([deltas.is_at_the_money(cell) for cell in cells])
    bare = columns.numbers_in(
        role, np.where(centred | np.isfinite(labelled), "", np.array(cells, object)).tolist()
    )
    if np.isfinite(bare).any():
        bare = bare / (100 if np.nanmax(np.abs(bare)) > 1 else 1)
        if not np.nanmax(np.abs(bare)) < 1:
            raise InputError(
                f"a level of {100 * np.nanmax(np.abs(bare)):g} is no delta; if the levels are "
                "strikes or moneyness, " + advice("strike_unit", "'absolute' or 'spot'")
            )
        puts = (columns.quotes["kind"] == "P").to_numpy()
        if not (bare < 0).any() and not puts.any():
            puts = np.full(len(bare), "put" in " ".join(columns.table.titles).lower())
            account.assume(
                f"deltas with no sign are those of {'puts' if puts.any() else 'calls'}", warn=True
            )
        bare = np.where(puts, -np.abs(bare), bare)
    account.assume(deltas.CONVENTION)
    signed = np.where(np.isfinite(labelled), labelled, bare)
    columns.quotes["kind"] = ""  # a vol by delta is that of both types
    return np.where(centred, deltas.AT_THE_MONEY, signed % 1)  # a put's -0.25 is a call's 0.75


def _is_moneyness(columns: Columns, role: str, strikes: Floats) -> bool:
    """Return whether strikes are relative, by their headings and whether they span 1 or 100."""
    if not np.isfinite(strikes).any():
        return False
    low = np.nanmin(strikes)
    high = np.nanmax(strikes)
    corner = _corner(columns)
    spot = columns.spot
    around = any(0 < low <= par <= high <= 5 * par for par in (1, 100))
    if (
        role == "moneyness"
        or has_percent_signs(columns.raw[role].unique())
        or ("money" in corner and (around or not spot))
    ):
        if not around:
            raise InputError(
                f"the levels from {low:g} to {high:g} are not a moneyness around 100%; "
                + advice("strike_unit", "'absolute', 'spot', 'forward' or 'delta'")
            )
        return True
    relative = re.search(r"\brel|%|spot$", corner)
    if (
        "value" not in columns.raw
        or not around
        or ("strike" in corner and not relative)
        or spot in (None, 1, 100)
    ):
        return False
    if spot is not None and low / 2 <= spot <= 2 * high:
        what = f"the grid's levels from {low:g} to {high:g} may be strikes or moneyness"
        columns.account.lack(what, "strike_unit", "'absolute' or 'spot'")
    return True


def rescale_strikes(columns: Columns) -> None:
    """Bring strikes in thousandths, as OptionMetrics has them, to the underlying's units."""
    unit = columns.options.strike_unit
    live = columns.live()
    if unit is None and not columns.strike_base and len(live):
        ratio = (live["strike"] / live["level"]).median() if live["level"].notna().any() else np.nan
        if np.isnan(ratio) and columns.quoted_as == "prices":
            # A call minus its put falls by about one for each unit of strike.
            pairs = live.pivot_table("mid", ["maturity", "strike"], "kind").reindex(
                columns=["C", "P"]
            )
            gaps = (pairs["P"] - pairs["C"]).dropna().rename("gap").reset_index()
            steps = gaps.groupby("maturity")[["strike", "gap"]].diff().dropna()
            ratio = (steps["strike"] / steps["gap"]).median() if len(steps) else np.nan
        # The ratio is near 1 in like units, and near 1,000 in thousandths; a factor of 3 is slack.
        if 300 < ratio < 3_000 and not (live["strike"] % 10).any():
            unit = "thousandths"
            columns.account.assume("strikes are in thousandths, as they are 1,000 times too large")
    if unit == "thousandths":
        columns.quotes["strike"] /= 1_000
