"""A fit as a result."""

import datetime
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from roughpricer._arrays import Flags, Floats, ReadOnlyArrays
from roughpricer._files import PathLike
from roughpricer.calibration import storage
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import ForwardVariance, variance_at
from roughpricer.model.market import Market
from roughpricer.montecarlo.vols import OK, UNRESOLVED
from roughpricer.pricing.results import Run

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
        What deserves a look: no convergence, a parameter on a bound, unresolved quotes.
    run : Run
        The `paths`, `steps`, `seed` and `backend` of that fresh run, and the fit's `seconds`.
    """

    model: RoughBergomi
    market: Market
    date: datetime.date | None
    converged: bool
    messages: tuple[str, ...]
    run: Run
    _rows: NDArray[Any]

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
        return (
            f"<Fit: hurst {model.hurst:.4f}, eta {model.eta:.3f}, rho {model.rho:.3f}, "
            f"rmse {self.rmse:.3%} on {len(self._rows):,} quotes>"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each fitted quote.

        It has the columns of `Quotes.to_frame`, with `vol` renamed `market_vol`; then `weight`,
        `model_vol`, its standard error `vol_error`, and `status`. An unresolved quote has a rough
        `model_vol` and a NaN error.
        """
        return pd.DataFrame(self._rows.copy())

    def by_expiry(self) -> pd.DataFrame:
        """Return each expiry's `maturity`, `quotes`, `rmse`, `inside_spread` and `forward_vol`."""
        parts = self._expiries()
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
            }
        )

    def plot(self) -> "Figure":
        """Draw the market's bids and asks against the model by expiry, and the curve."""
        from roughpricer import plotting

        panels = [
            (
                r["maturity"][0],
                r["log_strike"],
                r["bid_vol"],
                r["market_vol"],
                r["ask_vol"],
                r["model_vol"],
            )
            for r in self._expiries()
        ]
        xi = self.model.xi
        times = (
            np.array(xi.times) if isinstance(xi, ForwardVariance) else self._rows["maturity"][-1:]
        )
        return plotting.fit(repr(self).strip("<>"), panels, times, variance_at(xi, times))

    def save(self, path: PathLike) -> None:
        """Write the fit as versioned JSON, atomically. `load` reads it back."""
        storage.write(path, **vars(self))

    def _expiries(self) -> list[NDArray[Any]]:
        return np.split(self._rows, np.flatnonzero(np.diff(self._rows["maturity"])) + 1)


def _rmse(rows: NDArray[Any]) -> float:
    return float(np.sqrt(np.mean((rows["model_vol"] - rows["market_vol"]) ** 2)))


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
