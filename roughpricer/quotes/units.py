"""What a table's numbers are: prices or vols, percent or decimals, strikes or moneyness."""

import re

import numpy as np
import pandas as pd

from roughpricer._arrays import Floats
from roughpricer._checks import InputError
from roughpricer.quotes.numbers import NumberReader, has_percent_signs
from roughpricer.quotes.options import Account, Options
from roughpricer.quotes.table import Table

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
_SPOT_IN_TITLE = re.compile(
    r"\b(?:last|spot|underlying|index level|close)(?: price| last)?\s*[:=]?\s*\$?"
    r"(\d(?:[\d.,']| (?=\d{3}\b))*)(?<=\d)(?![\d/-])",
    re.IGNORECASE,
)


class Units:
    """Adds numeric columns to a table's records, and decides what they measure."""

    def __init__(
        self, table: Table, numbers: NumberReader, options: Options, account: Account
    ) -> None:
        self._table, self._numbers, self._options, self._account = table, numbers, options, account
        self._raw = table.records
        self._parsed: dict[str, Floats] = {}
        kept = ["line", "maturity", "expiry", "settlement", "kind", "moment", "american"]
        self.quotes = self._raw[kept].copy()
        self.used = {
            "kind",
            "symbol",
            "settlement",
            "style",
            "date",
            "expiry",
            "years",
            "days",
            "term",
        }
        self.spot = options.spot
        #: "prices", "coin" or "vols".
        self.measure = ""
        #: "", or "spot" or "forward" while `strike` is still a ratio to that.
        self.strike_base = ""

    def read(self) -> None:
        """Read the market's columns, the strikes and the quotes."""
        self._read_market()
        self._read_strikes()
        self._read_quotes()
        if self._table.sides_guessed:
            self._check_sides()
        self._rescale_strikes()

    def _column(self, role: str) -> Floats:
        if role not in self._raw:
            return np.full(len(self._raw), np.nan)
        self.used.add(role)
        if role in self._parsed:
            return self._parsed[role]
        cells = self._raw[role].tolist()
        if role == "strike" and "value" in self._raw:
            cells = ["100%" if str(cell).lower().startswith("atm") else cell for cell in cells]
        self._parsed[role] = self._numbers.read(role, cells, self._raw["line"].tolist())
        return self._parsed[role]

    def _read_market(self) -> None:
        # A crypto exchange's "underlying price" is the future of each expiry.
        coin = self._raw["coin"].any()
        forward = "underlying_price" if coin and "forward" not in self._raw else "forward"
        spot = "underlying_price" if not coin and "spot" not in self._raw else "spot"
        for name, role in (("forward", forward), ("discount", "discount")):
            values = self._column(role)
            self.quotes[name] = np.where(values > 0, values, np.nan)
        for role in ("rate", "dividend"):
            values = self._column(role)
            if np.isfinite(values).any():
                percent = has_percent_signs(self._raw[role]) or np.nanmax(np.abs(values)) > 0.25
                self._account.assume(
                    f"the {role} column is in {'percent' if percent else 'decimals'}"
                )
                values = values / (100 if percent else 1)
            self.quotes[role] = values
        if self.spot is not None:
            return
        spots = self._column(spot)
        if (spots > 0).any():
            self.spot = float(np.median(spots[spots > 0]))
        elif match := next(filter(None, map(_SPOT_IN_TITLE.search, self._table.titles)), None):
            self.spot = (
                float(self._numbers.read("the spot in the title", [match[1]], [1])[0]) or None
            )
            self._account.assume("the spot is the one in the title rows")

    def _level(self) -> Floats:
        """Return each record's forward, or the spot, or NaN."""
        return self.quotes["forward"].fillna(self.spot or np.nan).to_numpy(dtype=np.float64)

    def _read_strikes(self) -> None:
        raw, unit = self._raw, self._options.strike_unit
        role = next(
            (r for r in ("strike", "symbol_strike", "moneyness", "log_strike") if r in raw), None
        )
        if role is None:
            raise InputError(
                "no column gives the strike; name it with columns={'strike': ...} (--column)"
            )
        strikes = (
            raw[role].to_numpy(dtype=np.float64) if role == "symbol_strike" else self._column(role)
        )
        if role == "log_strike":
            strikes, self.strike_base = np.exp(np.clip(strikes, -50, 50)), unit or "forward"
        elif unit in ("spot", "forward") or (unit is None and self._is_moneyness(role, strikes)):
            said_forward = re.search(
                r"(forward|fwd)[ -]*money|k ?/ ?f|atmf", " ".join(self._table.titles).lower()
            )
            self.strike_base = unit or ("forward" if said_forward else "spot")
            strikes = strikes / (100 if np.nanmedian(strikes) > 10 else 1)
            if unit is None:
                self._account.assume(f"moneyness is the strike over the {self.strike_base}")
        self.quotes["strike"] = strikes

    def _is_moneyness(self, role: str, strikes: Floats) -> bool:
        if not np.isfinite(strikes).any():
            return False
        low, high = np.nanmin(strikes), np.nanmax(strikes)
        corner = self._table.titles[-1].lower() if "value" in self._raw else ""
        around = any(0 < low <= par <= high <= 5 * par for par in (1, 100))
        if (
            role == "moneyness"
            or has_percent_signs(self._raw[role].unique())
            or "money" in corner
            or "delta" in corner
        ):
            if not around or "delta" in corner:
                raise InputError(
                    f"the levels from {low:g} to {high:g} are not a moneyness around 100%, and "
                    "deltas are not read; give strikes, or pass strike_unit='spot' or 'forward' "
                    "(--strike-unit)"
                )
            return True
        if (
            "value" not in self._raw
            or not around
            or "strike" in corner
            or self.spot in (None, 1, 100)
        ):
            return False
        if self.spot is not None and low / 2 <= self.spot <= 2 * high:
            what = f"the grid's levels from {low:g} to {high:g} may be strikes or moneyness"
            self._account.lack(what, "strike_unit", "'absolute' or 'spot'")
        return True

    def _read_quotes(self) -> None:
        raw, quotes, wanted = self._raw, self.quotes, self._options.values
        typed = (quotes["kind"] != "").any()
        order = (
            _VOLS_FIRST
            if wanted == "vols" or not (typed or wanted or "bid" in raw)
            else _PRICES_FIRST
        )
        usable = (
            roles for roles in order if all(r in raw and (self._column(r) > 0).any() for r in roles)
        )
        before = set(self.used)
        if (roles := next(usable, None)) is None:
            raise InputError(
                "the file has no positive bids and asks, prices or vols; check it, or name their "
                "columns, as in columns={'bid': 'B', 'ask': 'A'} (--column)"
            )
        columns = [self._column(role) for role in roles]
        quotes["bid"], quotes["ask"] = columns if len(roles) == 2 else (np.nan, np.nan)
        quotes["mid"] = np.mean(columns, axis=0)
        quotes["two_sided"] = len(roles) == 2
        signs = has_percent_signs(raw[roles[0]])
        if "vol" in roles[0] and wanted in ("prices", "coin"):
            raise InputError(f"values = {wanted!r}, but the file has only vols; leave it out")
        self.measure = wanted or (
            "vols" if "vol" in roles[0] or signs else self._guess_measure(roles[0])
        )
        self.used = before | set(roles)
        if roles == ("last",):
            self._account.assume("quotes are last trades, which may be stale", warn=True)
        if self.measure == "vols":
            quotes[["bid", "ask", "mid"]] /= self._vol_scale(signs)
        elif not typed:
            self._account.lack(
                "no column says whether these are calls or puts", "kind", "'call' or 'put'"
            )

    def _vol_scale(self, signs: bool) -> float:
        typical = self.quotes["mid"][self.quotes["mid"] > 0].median()
        if not (self._options.vol_unit or signs) and 2 < typical < 4:
            what = f"a typical vol of {typical:.3g} may be a decimal or a percentage"
            self._account.lack(what, "vol_unit", "'decimal' or 'percent'")
        unit = self._options.vol_unit or ("percent" if signs or typical > 3 else "decimal")
        self._account.facts["units"] = (
            f"implied vols, as {unit}{'ages' if unit == 'percent' else 's'}"
        )
        return 100.0 if unit == "percent" else 1.0

    def _live(self) -> pd.DataFrame:
        quotes = self.quotes.assign(level=self._level())
        live = quotes[(quotes["mid"] > 0) & (quotes["strike"] > 0) & ~(quotes["bid"] <= 0)]
        return live.sort_values(["maturity", "kind", "strike"])

    def _rising_share(self) -> "pd.Series[float]":
        """Return, by type, how often the quote rises from one strike to the next."""
        live = self._live()
        moves = live.groupby(["maturity", "kind"])["mid"].diff()
        moved = moves.notna() & (moves != 0)
        return (moves[moved] > 0).astype(float).groupby(live["kind"][moved]).mean()

    def _guess_measure(self, role: str) -> str:
        live = self._live()
        typical, over_intrinsic = live["mid"].median(), self._over_intrinsic(live)
        if role in ("bid", "value") and self._could_be_vols(live):
            rising = self._rising_share()
            orderly = {"C": rising < 0.25, "P": rising > 0.75, "": (rising < 0.1) | (rising > 0.9)}
            could_be_prices = all(orderly[str(kind)][kind] for kind in rising.index)
            one_type = len(rising) < 2
            if role == "value" or not could_be_prices or (one_type and over_intrinsic < 0.2):
                self._account.assume("the quotes are implied vols, by their size and shape")
                return "vols"
            if one_type and not over_intrinsic < 2:
                what = f"bids and asks near {typical:.3g} may be prices or implied vols"
                self._account.lack(what, "values", "'prices' or 'vols'")
        tiny = typical < min(1e-4 * live["strike"].median(), 1)
        if (over_intrinsic < 0.2 and typical < 1) or (self._raw["coin"].any() and tiny):
            self._account.assume("prices are in coin, so each is worth its forward times as much")
            return "coin"
        return "prices"

    def _over_intrinsic(self, live: pd.DataFrame) -> float:
        """Return a typical ratio of the quote to the intrinsic value deep in the money, or NaN."""
        ratios = []
        for kind, sign in (("C", 1), ("P", -1)):
            intrinsic = sign * (live["level"] - live["strike"])
            deep = live["kind"].isin([kind, ""]) & (intrinsic / live["level"]).between(0.05, 10)
            ratios.append((live["mid"] / intrinsic)[deep].median())
        # With no type, it must be low whichever the type is.
        worst = np.fmax if (live["kind"] != "").any() else np.maximum
        return np.nan if self.strike_base else float(worst(*ratios))

    def _could_be_vols(self, live: pd.DataFrame) -> bool:
        smiles = live.groupby(["maturity", "kind"])["mid"]
        span = (smiles.quantile(0.9) / smiles.quantile(0.1)).median()
        if not (0.02 < live["mid"].median() < 200 and span < 4):
            return False
        if "vol" not in self._raw:
            return True
        vols = pd.Series(self._column("vol"), self.quotes.index)[live.index]
        decades = np.log10(live["mid"] / vols[vols > 0]).abs().median()
        return not min(decades, abs(decades - 2)) > 0.02  # equal to that column, or in percent

    def _check_sides(self) -> None:
        rising = self._rising_share()
        if self.measure != "vols" and rising.get("C", 0) > rising.get("P", 1):
            self.quotes["kind"] = self.quotes["kind"].map({"C": "P", "P": "C"})
            self._account.assume("puts are on the left, as those prices rise with the strike")
        else:
            self._account.assume("calls are on the left and puts on the right")

    def _rescale_strikes(self) -> None:
        unit, live = self._options.strike_unit, self._live()
        if unit is None and not self.strike_base and len(live):
            ratio = (
                (live["strike"] / live["level"]).median() if live["level"].notna().any() else np.nan
            )
            if np.isnan(ratio) and self.measure == "prices":
                # A call minus its put falls by about one for each unit of strike.
                pairs = live.pivot_table("mid", ["maturity", "strike"], "kind").reindex(
                    columns=["C", "P"]
                )
                gaps = (pairs["P"] - pairs["C"]).dropna().rename("gap").reset_index()
                steps = gaps.groupby("maturity")[["strike", "gap"]].diff().dropna()
                ratio = (steps["strike"] / steps["gap"]).median() if len(steps) else np.nan
            if 300 < ratio < 3_000 and not (live["strike"] % 10).any():
                unit = "thousandths"
                self._account.assume(
                    "strikes are in thousandths, as they are 1,000 times too large"
                )
        if unit == "thousandths":
            self.quotes["strike"] /= 1_000
