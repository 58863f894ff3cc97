"""A table's columns parsed into numbers, and the spot, forwards and rates among them."""

import numpy as np
import pandas as pd

from roughpricer._arrays import Flags, Floats
from roughpricer.quotes.headers import QUOTE_ROLES
from roughpricer.quotes.options import Account, Options, advice
from roughpricer.quotes.table import STRIKE_ROLES, TIME_ROLES, Table, spot_in_titles
from roughpricer.quotes.vendors import NO_QUOTE, VOL_CAPS
from roughpricer.tables.numbers import NumberReader, has_percent_signs, is_error

#: If a smaller share of the quotes are the latest of their option, the day has several snapshots.
_MOST_KEPT = 0.75
#: Quotes whose spots differ by a larger share were not taken at one time.
_WIDEST_SPOTS = 0.003
#: A column of rates or yields with a larger value than this is in percent.
_HIGHEST_DECIMAL_RATE = 0.25


def _role_name(role: str) -> str:
    """Return a role's name for a message, in which "vol_or_volume" is just "vol"."""
    return role.removesuffix("_or_volume")


class Columns:
    """One table while it is read: its `raw` cells, and `quotes`, a row of numbers for each.

    The reader's steps add columns to `quotes` in turn. `used` holds the roles that they have read.
    """

    def __init__(
        self, table: Table, numbers: NumberReader, options: Options, account: Account
    ) -> None:
        self.table = table
        self.raw = table.records
        self.options = options
        self.account = account
        self._numbers = numbers
        self._parsed: dict[str, Floats] = {}
        kept = ["line", "maturity", "expiry", "settlement", "kind", "moment", "american"]
        self.quotes = self.raw.reindex(
            columns=[*kept, "expires_at", "root", "symbol_expiry"], fill_value=""
        )
        self.used = {"kind", "symbol", "settlement", "style", "date", *TIME_ROLES}
        self.spot = options.spot
        #: "prices", "coin" or "vols".
        self.quoted_as = ""
        #: "", or "spot" or "forward" while `strike` is still a ratio to that, or "delta".
        self.strike_base = ""
        #: Whether the rate column has been read as decimals, but may be in percent.
        self.is_rate_in_doubt = False
        #: For each role of quotes, the records in which it holds a mark for "no quote".
        self.placeholders: dict[str, Flags] = {}

    def peek(self, role: str) -> Floats:
        """Return a column's numbers, which are NaN where it is empty or absent."""
        if role not in self.raw:
            return np.full(len(self.raw), np.nan)
        if role not in self._parsed:
            self._parsed[role] = self.numbers_in(_role_name(role), self.raw[role].tolist())
            if role in QUOTE_ROLES:
                self._parsed[role] = self._without_placeholders(role, self._parsed[role])
        return self._parsed[role]

    def _without_placeholders(self, role: str, values: Floats) -> Floats:
        """Blank what stands for "no quote": -1 and the like, or a vol at a solver's cap."""
        blank = np.isin(values, NO_QUOTE)
        known = values[values > 0]
        if role.endswith("vol") and len(known) and (cap := known.max()) in VOL_CAPS:
            rest = known[known < cap]
            if len(rest) and cap > 2.5 * np.median(rest):
                blank |= values == cap
        self.placeholders[role] = blank
        if blank.any():
            listed = " or ".join(f"{value:g}" for value in np.unique(values[blank]))
            self.account.assume(
                f"{blank.sum():,} cells of {listed} in the {_role_name(role)} column are no quotes"
            )
        return np.where(blank, np.nan, values)

    def take(self, role: str) -> Floats:
        """Return a column's numbers, and count it as used."""
        self.used.add(role)
        return self.peek(role)

    def numbers_in(self, name: str, cells: list[str | float]) -> Floats:
        """Return the numbers in one cell for each record. An error calls the column `name`."""
        return self._numbers.read(name, cells, self.raw["line"].tolist())

    def mark_errors(self) -> None:
        """Note the records that have a spreadsheet's error in a column that is used."""
        used = self.raw[[role for role in self.table.headings if role in self.used & {*self.raw}]]
        errors = [cell for cell in set(used.to_numpy().flat) if is_error(cell)]
        self.quotes["broken"] = used.isin(errors).any(axis=1)

    def live(self) -> pd.DataFrame:
        """Return the positive quotes in order, each with its `level`: the forward or the spot."""
        quotes = self.quotes.assign(level=self.quotes["forward"].fillna(self.spot or np.nan))
        live = quotes[(quotes["mid"] > 0) & (quotes["strike"] > 0) & ~(quotes["bid"] <= 0)]
        return live.sort_values(["maturity", "kind", "strike"])

    def read_market(self) -> None:
        """Read the forwards, the rates and the spot."""
        # A crypto exchange's "underlying price" is the future of each expiry.
        coin = self.raw["coin"].any()
        forward = "underlying_price" if coin and "forward" not in self.raw else "forward"
        spot = "underlying_price" if not coin and "spot" not in self.raw else "spot"
        for name, role in (("forward", forward), ("discount", "discount")):
            values = self.take(role)
            self.quotes[name] = np.where(values > 0, values, np.nan)
        for role in ("rate", "dividend"):
            values = self.take(role)
            if np.isfinite(values).any():
                is_large = np.nanmax(np.abs(values)) > _HIGHEST_DECIMAL_RATE
                percent = has_percent_signs(self.raw[role]) or is_large
                if percent or role == "dividend":
                    self.account.assume(
                        f"the {role} column is in {'percent' if percent else 'decimals'}"
                    )
                self.is_rate_in_doubt |= role == "rate" and not percent
                values = values / (100 if percent else 1)
            self.quotes[role] = values
        if self.spot is not None:
            return
        if ((spots := self.take(spot)) > 0).any():
            self.spot = self._one_spot(self._of_the_last_snapshot(spots))
        elif (cell := spot_in_titles(self.table.titles) or self.table.titled_spot) != "":
            self.spot = float(self._numbers.read("the spot in the title", [cell], [1])[0]) or None
            self.account.assume("the spot is the one in the title rows")

    def _one_spot(self, spots: Floats) -> float:
        """Return the median of the records' spots, with a warning if many are far apart."""
        low, high = np.quantile(spots, [0.05, 0.95], method="nearest")
        if high > low * (1 + _WIDEST_SPOTS):
            self.account.assume(
                f"the quotes' spots run from {low:.7g} to {high:.7g}, but all are read as of one "
                "time; keep one snapshot, or for several days, "
                + advice("columns", "{'date': <heading>}"),
                warn=True,
            )
        return float(np.median(spots))

    def _of_the_last_snapshot(self, spots: Floats) -> Floats:
        """Return the positive spots; of several snapshots, only those of the latest quotes."""
        raw = self.raw[spots > 0]
        spots = spots[spots > 0]
        moments = raw["moment"]
        if moments.nunique() == 1:
            return spots
        option = [role for role in ("maturity", "kind", *STRIKE_ROLES) if role in raw]
        is_last = (moments == raw.groupby(option)["moment"].transform("max")).to_numpy()
        return spots[is_last] if is_last.mean() < _MOST_KEPT else spots
