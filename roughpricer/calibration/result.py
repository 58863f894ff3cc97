"""A fit as a result."""

import copy
import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats, ReadOnlyArrays
from roughpricer._files import PathLike
from roughpricer.calibration import storage
from roughpricer.calibration.caveats import caveats_of
from roughpricer.engine.runner import Run
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, swap_vol, variance_at
from roughpricer.model.market import Market
from roughpricer.model.origin import Origin, with_origin
from roughpricer.quotes.result import by_expiry, strip_vols
from roughpricer.statistics.status import OK, UNRESOLVED

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ReadOnlyArrays):
    """A calibrated model. Its errors come from a fresh, finer run with another seed.

    Attributes
    ----------
    model : RoughBergomi
    market : Market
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
    _rows: NDArray[Any]
    _underlying: str = ""
    #: Each expiry's variance swap vol from all its quotes, fitted or not. Old files have none.
    _strip_vols: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        last = float(self._rows["maturity"][-1])
        origin = Origin(self._underlying, last, *caveats_of(self.messages, self.market))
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

    def __repr__(self) -> str:
        model = self.model
        decay = f"decay {model.decay:.3f}, " if model.decay else ""
        return (
            f"<Fit: hurst {model.hurst:.4f}, eta {model.eta:.3f}, rho {model.rho:.3f}, "
            f"{decay}rmse {self.rmse:.3%} on {len(self._rows):,} quotes>"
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
        options replicate.
        """
        parts = by_expiry(self._rows)
        maturities = np.array([rows["maturity"][0] for rows in parts])
        return pd.DataFrame(
            {
                "expiry": [
                    f"{rows['expiry'][0]} {rows['settlement'][0]}".strip() for rows in parts
                ],
                "maturity": maturities,
                "quotes": [len(rows) for rows in parts],
                "rmse": [_rmse(rows) for rows in parts],
                "inside_spread": np.array([_inside_spread(rows) for rows in parts], dtype=float),
                "forward_vol": np.sqrt(variance_at(self.model.xi, maturities)),
                "atm_miss": [_atm_miss(rows) for rows in parts],
                "swap_vol": [swap_vol(self.model.xi, maturity) for maturity in maturities],
                "strip_vol": self._strip_vols
                or list(strip_vols(self._rows, "market_vol").values()),
            }
        )

    def plot(self) -> "Figure":
        """Draw the residuals, the curve and the swaps, then each expiry against the model."""
        from roughpricer.plotting import fits

        panels = [fits.Panel.of(rows, "market_vol", "model_vol") for rows in by_expiry(self._rows)]
        xi, last = self.model.xi, panels[-1].maturity
        knots = np.array(xi.times if isinstance(xi, ForwardVariance) else [last])
        title = fits.heading(self._underlying, self.date, repr(self).removeprefix("<Fit: ")[:-1])
        swaps = self.by_expiry()[["swap_vol", "strip_vol"]].to_numpy().T
        return fits.fit(title, panels, knots, variance_at(xi, knots), *swaps)

    def save(self, path: PathLike) -> None:
        """Write the fit as versioned JSON, atomically. `load` reads it back."""
        storage.write(path, **vars(self))


def _rmse(rows: NDArray[Any]) -> float:
    return float(np.sqrt(np.mean((rows["model_vol"] - rows["market_vol"]) ** 2)))


def _atm_miss(rows: NDArray[Any]) -> float:
    misses = rows["model_vol"] - rows["market_vol"]
    return float(np.interp(0, rows["log_strike"], misses, left=np.nan, right=np.nan))


def _inside_spread(rows: NDArray[Any]) -> float | None:
    # A bid below the intrinsic value has no vol, and every vol is above it.
    quoted = rows[np.isfinite(rows["bid_vol"]) | np.isfinite(rows["ask_vol"])]
    outside = (quoted["model_vol"] < quoted["bid_vol"]) | (quoted["model_vol"] > quoted["ask_vol"])
    return float(1 - outside.mean()) if len(quoted) else None


def fit_rows(frame: pd.DataFrame, vols: Floats, errors: Floats, resolved: Flags) -> NDArray[Any]:
    """Join the selected quotes and the model's vols."""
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
