"""`Fit`, the result of a calibration: its model, its misses, its marked surface and its file."""

import copy
import datetime
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats, ReadOnlyArrays
from roughpricer._files import PathLike
from roughpricer._parallel import once
from roughpricer.calibration import storage
from roughpricer.calibration.caveats import with_spot_checked
from roughpricer.calibration.marking import build_marks
from roughpricer.calibration.vix import FUTURE
from roughpricer.engine.runner import Run
from roughpricer.marks.quantiles import STANDARD, ScoreGrid
from roughpricer.marks.surface import Marks, has_spread
from roughpricer.marks.vix import VixMarks
from roughpricer.model.bergomi import RoughBergomi, values_in_use
from roughpricer.model.caveats import texts_of
from roughpricer.model.curve import ForwardVariance, swap_vol, variance_at
from roughpricer.model.links import link_text, why_not_saved
from roughpricer.model.listings import Listings
from roughpricer.model.market import Market
from roughpricer.model.origin import Origin, with_origin
from roughpricer.model.parameters import DEFAULTS
from roughpricer.quotes.result import COLUMNS, by_expiry, strip_vols
from roughpricer.statistics.status import OK, UNRESOLVED

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ReadOnlyArrays):
    """A calibrated model. Its errors come from a fresh, finer run with another seed.

    Give it to `smile`, `price` or `book` in a model's place, and their results are *marked*: they
    agree with the quotes, and not just with the model. Give them `model` for the model alone.

    Attributes
    ----------
    model : RoughBergomi
    market : Market
        The quotes' own, with their close, cash dividends, times of settlement and exercise style.
    date : datetime.date or None
        The date of the quotes.
    converged : bool
    messages : tuple of str
        What deserves a look: no convergence, a parameter on a bound, unresolved quotes, variance
        swaps far from the market's, a miss that decay would mend, or a doubt about the quotes.
        Those that bear on a price are repeated with it.
    run : Run
        The `paths`, `steps`, `seed`, `backend` and `scheme` of that run, and the fit's `seconds`.
    """

    model: RoughBergomi
    market: Market
    date: datetime.date | None
    converged: bool
    messages: tuple[str, ...]
    run: Run
    _rows: NDArray[Any]  # the fitted quotes, with the columns of `to_frame`
    _underlying: str = ""
    #: Each expiry's variance swap vol from all its quotes, fitted or not. Old files have none.
    _strip_vols: tuple[float, ...] = ()
    #: Every usable quote, and the maturities and quantiles of the marks. Old files have none.
    _quotes: NDArray[Any] | None = None
    _saved_marks: tuple[Floats, Floats] | None = None
    _errors: tuple[tuple[str, float], ...] = ()
    _vix_rows: NDArray[Any] | None = None  # its options, and then its futures
    _saved_grid: ScoreGrid = STANDARD
    #: The chain's listed expiries. An old file has none, and they are then read from its quotes.
    _listings: Listings | None = None
    #: Every usable quote of the VIX, and its expiries. Without them, the fitted ones serve.
    _vix_chain: tuple[NDArray[Any], Listings] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        last = float(self._rows["maturity"][-1])
        quotes = self._rows if self._quotes is None else self._quotes
        listings = self._listings or Listings.of_quotes(quotes, self.date)
        caveats = with_spot_checked(self.messages, self.market)
        origin = Origin(
            underlying=self._underlying,
            last_expiry=last,
            quote_caveats=texts_of(caveats, "quotes", "stale spot"),
            model_caveats=texts_of(caveats, "model"),
            swap_caveats=texts_of(caveats, "swaps"),
            listings=listings,
        )
        check.assign(self, market=with_origin(self.market, origin))
        if isinstance(self.model.xi, ForwardVariance):
            model = copy.copy(self.model)
            check.assign(model, xi=with_origin(self.model.xi, origin))
            check.assign(self, model=model)

    @property
    def rmse(self) -> float:
        """The root mean square of the misses in vol, unweighted, as a decimal."""
        return _rmse(self._rows)

    @property
    def inside_spread(self) -> float | None:
        """The share of model vols between the bid's and the ask's; None if all quotes are mids."""
        return _inside_spread(self._rows)

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each fitted parameter, by name. Older files have none."""
        return dict(self._errors)

    @property
    def vix_rmse(self) -> float | None:
        """The root mean square of the misses in the VIX options' vols; None if the fit had none."""
        return None if self._vix_rows is None else _rmse(self._vix_part(futures=False))

    @property
    def future_misses(self) -> Floats | None:
        """The model's VIX futures less the market's, by expiry, in index points; or None."""
        if self._vix_rows is None:
            return None
        futures = self._vix_part(futures=True)
        return np.asarray(100 * (futures["model_vol"] - futures["market_vol"]))

    def _vix_part(self, *, futures: bool) -> NDArray[Any]:
        rows = self._rows[:0] if self._vix_rows is None else self._vix_rows
        return np.asarray(rows[(rows["kind"] == FUTURE) == futures])

    def _vix_expiries(self) -> list[NDArray[Any]]:
        return [] if self._vix_rows is None else list(by_expiry(self._vix_part(futures=False)))

    @property
    def marked_inside_spread(self) -> float | None:
        """The share of the fitted quotes whose marked vol is between the bid's and the ask's.

        It is None if all quotes are mids, or if the marks cannot be built.
        """
        if self._why_no_marks:
            return None
        return _inside_spread(self._rows, self._marked_vols(self._rows))

    @once
    def marked_surface(self) -> Marks:
        """The arbitrage-free surface through the quotes, built on first use. It is not public."""
        quotes = _as_quotes(self._rows) if self._quotes is None else self._quotes
        if self._saved_marks is not None:
            return Marks(self.model.xi, *self._saved_marks, quotes, self._saved_grid)
        return build_marks(self.model, quotes, self.run.seed)

    @once
    def vix_marks(self) -> VixMarks | None:
        """The quotes that VIX contracts are marked to, or None. It is not public."""
        if self._vix_chain is not None:
            return VixMarks(*self._vix_chain)
        if self._vix_rows is None:
            return None
        quotes = _as_quotes(self._vix_part(futures=False))
        return VixMarks(quotes, Listings.of_quotes(quotes, self.date))

    @once
    def _why_no_marks(self) -> str:
        """Why the marks cannot be built, if they cannot. The rest of the fit is still good."""
        try:
            _ = self.marked_surface
        except ValueError as error:
            return str(error)
        return ""

    def _marked_vols(self, rows: NDArray[Any]) -> Floats:
        if self._why_no_marks:
            return np.full(len(rows), np.nan)
        return self.marked_surface.read(rows["maturity"], rows["log_strike"]).vols

    def marks(self) -> pd.DataFrame:
        """Return a row for every usable quote, fitted or not.

        It has the columns of `Quotes.to_frame`, then `marked_vol` and `gave_way`. A quote gives way
        if the surface, to stay smooth and free of arbitrage, passes outside its spread; or over
        0.25 vol points from it, if it has none.
        """
        marks = self.marked_surface
        vols = self._marked_vols(marks.quotes)
        return pd.DataFrame(marks.quotes.copy()).assign(marked_vol=vols, gave_way=marks.misses != 0)

    def __repr__(self) -> str:
        model = self.model
        in_use = values_in_use(model)
        optional = "".join(f"{name} {in_use[name]:.3f}, " for name in DEFAULTS if name in in_use)
        if model.link is not None:
            optional += f"link {link_text(model.link, '.3g')}, "
        return (
            f"<Fit: hurst {model.hurst:.4f}, eta {model.eta:.3f}, rho {model.rho:.3f}, "
            f"{optional}rmse {self.rmse:.3%} on {len(self._rows):,} quotes>"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each fitted quote.

        It has the columns of `Quotes.to_frame`, with `vol` renamed `market_vol`; then `weight`,
        `model_vol`, its standard error `vol_error`, and `status`. An unresolved quote has a rough
        `model_vol` and a NaN error.
        """
        return pd.DataFrame(self._rows.copy())

    def by_expiry(self) -> pd.DataFrame:
        """Return a row for each expiry, which shows where the model is wrong.

        It has `maturity`, `quotes`, `rmse`, `inside_spread` and `forward_vol`. `atm_miss` is the
        model's vol less the market's at the forward, or NaN if all quotes lie to one side of that.
        `swap_vol` is the model's variance swap as a vol, and `strip_vol` the one that the quoted
        options replicate. A joint fit adds the VIX's rows, with `underlying` and `future_miss`.
        """
        index = self._by_index_expiry()
        if self._vix_rows is None:
            return index
        vix = _misses_by_expiry(self._vix_expiries()).assign(
            underlying="VIX", future_miss=self.future_misses
        )
        return pd.DataFrame(
            pd.concat(
                [index.assign(underlying=self._underlying or "index"), vix], ignore_index=True
            )
        )

    def _by_index_expiry(self) -> pd.DataFrame:
        table = _misses_by_expiry(by_expiry(self._rows))
        maturities = table["maturity"].to_numpy()
        table.insert(5, "forward_vol", np.sqrt(variance_at(self.model.xi, maturities)))
        return table.assign(
            swap_vol=[swap_vol(self.model.xi, maturity) for maturity in maturities],
            strip_vol=list(self._strip_vols or strip_vols(self._rows, "market_vol").values()),
        )

    def plot(self) -> "Figure":
        """Draw the residuals, the curve and the swaps, then each expiry, bare and marked."""
        from roughpricer.plotting import fits

        panels = [
            fits.Panel.of(rows, "market_vol", "model_vol")._replace(marked=self._marked_vols(rows))
            for rows in by_expiry(self._rows)
        ]
        xi = self.model.xi
        last = panels[-1].maturity
        knots = np.array(xi.times if isinstance(xi, ForwardVariance) else [last])
        title = fits.heading(self._underlying, self.date, repr(self).removeprefix("<Fit: ")[:-1])
        swaps = self._by_index_expiry()[["swap_vol", "strip_vol"]].to_numpy().T
        vix = [fits.Panel.of(rows, "market_vol", "model_vol") for rows in self._vix_expiries()]
        vix = [panel._replace(expiry=f"VIX {panel.expiry}") for panel in vix]
        return fits.fit(title, panels, vix, knots, variance_at(xi, knots), *swaps)

    def save(self, path: PathLike) -> None:
        """Write the fit and its marks as versioned JSON, atomically. `load` reads it back.

        If the marks cannot be built, it saves the rest, and warns.
        """
        if reason := why_not_saved(self.model.link):
            raise check.InputError(reason)
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        fault = ""
        # A fit from a file with no marks is saved as it was.
        if self._quotes is not None and not (fault := self._why_no_marks):
            marks = self.marked_surface
            parts |= {
                "_saved_marks": (marks.maturities, marks.quantiles),
                "_saved_grid": marks.grid,
            }
        storage.write(path, **parts)
        if fault:
            check.warn(f"the fit is saved without its marks, so price with its bare model: {fault}")


def _as_quotes(fitted: NDArray[Any]) -> NDArray[Any]:
    """Return the fitted rows with the columns of `Quotes.to_frame`."""
    frame = pd.DataFrame(fitted.copy()).rename(columns={"market_vol": "vol"})
    return np.asarray(frame[list(COLUMNS)].to_records(index=False))


def _misses_by_expiry(parts: Sequence[NDArray[Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "expiry": [f"{rows['expiry'][0]} {rows['settlement'][0]}".strip() for rows in parts],
            "maturity": [rows["maturity"][0] for rows in parts],
            "quotes": [len(rows) for rows in parts],
            "rmse": [_rmse(rows) for rows in parts],
            "inside_spread": np.array([_inside_spread(rows) for rows in parts], dtype=float),
            "atm_miss": [_atm_miss(rows) for rows in parts],
        }
    )


def _rmse(rows: NDArray[Any]) -> float:
    return float(np.sqrt(np.mean((rows["model_vol"] - rows["market_vol"]) ** 2)))


def _atm_miss(rows: NDArray[Any]) -> float:
    misses = rows["model_vol"] - rows["market_vol"]
    return float(np.interp(0, rows["log_strike"], misses, left=np.nan, right=np.nan))


def _is_outside(rows: NDArray[Any], vols: Floats) -> Flags:
    # A bid below the intrinsic value has no vol, and every vol is above it.
    return np.asarray((vols < rows["bid_vol"]) | (vols > rows["ask_vol"]))


def _inside_spread(rows: NDArray[Any], vols: Floats | None = None) -> float | None:
    outside = _is_outside(rows, rows["model_vol"] if vols is None else vols)[has_spread(rows)]
    return float(1 - outside.mean()) if len(outside) else None


def fit_rows(frame: pd.DataFrame, vols: Floats, errors: Floats, resolved: Flags) -> NDArray[Any]:
    """Return the selected quotes with the model's vol, its error and a status for each."""
    status = np.where(resolved, OK, f"{UNRESOLVED}: too far out for the model; its vol is rough")
    return np.asarray(
        frame.assign(model_vol=vols, vol_error=errors, status=status).to_records(index=False)
    )


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote, and check every part of it.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
    """
    return Fit(**storage.read(path))
