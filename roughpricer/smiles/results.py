"""The results `Smile` and `Surface`, with their tables and plots."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from roughpricer._arrays import Floats, ReadOnlyArrays
from roughpricer.engine.runner import Run
from roughpricer.model import black, wings
from roughpricer.smiles.vols import Vols
from roughpricer.statistics.status import UNRESOLVED

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMNS = (
    *("maturity", "forward", "strike", "log_strike", "delta", "call", "put", "price_error"),
    *("implied_vol", "vol_error", "vol_bias", "status"),
)


@dataclass(frozen=True, eq=False)
class Smile(ReadOnlyArrays):
    """European options at one maturity. Arrays have one entry for each strike.

    Attributes
    ----------
    maturity, forward : float
    strikes, log_strikes : ndarray
        K, and log(K / forward).
    calls, puts : ndarray
        Discounted prices. They are Black's at `implied_vols`, wherever there is a vol.
    price_errors, vol_errors : ndarray
        One standard error. A call and its put share it.
    implied_vols : ndarray
        A strike that the run cannot resolve is priced again as `implied_vols` does, with paths
        that are led to it. It is NaN only if that fails too.
    vol_bias : ndarray
        The estimated time-step bias: the vol minus the continuous-time model's. After
        extrapolation it errs on the large side. It is NaN with one step, kappa = 0 or forward
        points, where coarser grids cannot measure it.
    status : ndarray of str
        "ok"; or "unresolved: ..." with the reason for a NaN; or "imprecise: ..." if the tolerance
        was missed, the steps are too few to tell the bias, or the marks gave way; or
        "extrapolated: ...", for a marked vol that no quotes surround.
    run : Run
        Has `paths`, `steps`, `seed`, `backend`, `seconds` and `scheme`.
    forward_error : float
        The standard error of `forward`, which is 0 unless that is a VIX future.
    filled_vols : ndarray
        `implied_vols` with no NaN. A strike that is still unresolved gets an approximate vol from
        the straight line through its resolved neighbours; `status` still marks it.
    """

    maturity: float
    forward: float
    strikes: Floats
    log_strikes: Floats
    calls: Floats
    puts: Floats
    price_errors: Floats
    implied_vols: Floats
    vol_errors: Floats
    vol_bias: Floats
    status: NDArray[np.object_]
    run: Run
    forward_error: float = 0.0
    #: The vol that `filled_vols` uses if no strike at all is resolved.
    _vol_level: float = field(default=np.nan, repr=False)
    #: For plots: the way that the strikes were asked for, the model, and whether it is the VIX's.
    _way: str = field(default="", repr=False)
    _model_line: str = field(default="", repr=False)
    _is_vix: bool = field(default=False, repr=False)

    @property
    def filled_vols(self) -> Floats:
        """The implied vols, with approximate ones in place of any NaN."""
        return wings.filled(self.log_strikes, self.implied_vols, self._vol_level)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each strike; `delta` is the call's, on the forward."""
        import pandas as pd

        return pd.DataFrame(smile_columns([self]))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the vols with a band of two standard errors, on `ax` or a new figure."""
        from roughpricer.plotting import smiles as plotting

        if self._is_vix:
            way = self._way or "strikes"
            return plotting.vix(ax, _curve(self, way), way, self.forward, self._model_line)
        title = f"Smile at T = {self.maturity:.4g}\n{self._model_line}"
        return plotting.smiles(ax, [_curve(self, self._way)], self._way, title)


def _call_deltas(smile: Smile) -> Floats:
    return np.asarray(ndtr(black.upper_d(smile.log_strikes, smile.implied_vols, smile.maturity)))


def _curve(smile: Smile, way: str) -> tuple[float, Floats, Floats, Floats]:
    strikes = {"strikes": smile.strikes, "deltas": _call_deltas(smile)}.get(way, smile.log_strikes)
    return smile.maturity, strikes, smile.implied_vols, smile.vol_errors


def smile_columns(smiles: Sequence[Smile]) -> dict[str, NDArray[Any]]:
    """Return smiles as the columns of a long table."""
    parts = (
        (
            *(np.full(len(s.strikes), s.maturity), np.full(len(s.strikes), s.forward)),
            *(s.strikes, s.log_strikes, _call_deltas(s)),
            *(s.calls, s.puts, s.price_errors, s.implied_vols, s.vol_errors, s.vol_bias, s.status),
        )
        for s in smiles
    )
    return dict(zip(COLUMNS, map(np.concatenate, zip(*parts, strict=True)), strict=True))


def make_smile(
    vols: Vols,
    maturity: float,
    forward: float,
    discount: float,
    strikes: Floats,
    log_strikes: Floats,
    run: Run,
    vol_level: float,
) -> Smile:
    """Return a `Smile` in the market's units, with NaN for the vols that are unresolved."""
    resolved = np.array([not status.startswith(UNRESOLVED) for status in vols.status])
    values, errors, bias = (
        np.where(resolved, array, np.nan) for array in (vols.values, vols.errors, vols.stated_bias)
    )
    # An unresolved price is still right in absolute terms. Its error allows for one path more
    # than the sample held, or a strike that no path reached would be 0 with certainty.
    rough = np.clip(vols.prices, 0, np.exp(np.minimum(log_strikes, 0)))
    rough_errors = np.fmax(vols.price_errors, rough + np.exp(-np.abs(log_strikes)) / vols.samples)
    prices = np.where(resolved, black.otm_prices(log_strikes, values, maturity), rough)
    vegas = black.vegas(log_strikes, values, maturity)
    scale = discount * forward
    intrinsic = -np.expm1(log_strikes)
    return Smile(
        maturity=maturity,
        forward=forward,
        strikes=strikes,
        log_strikes=log_strikes,
        calls=scale * (prices + np.maximum(intrinsic, 0)),
        puts=scale * (prices + np.maximum(-intrinsic, 0)),
        price_errors=scale * np.where(resolved, errors * vegas, rough_errors),
        implied_vols=values,
        vol_errors=errors,
        vol_bias=bias,
        status=vols.status,
        run=run,
        _vol_level=vol_level,
    )


@dataclass(frozen=True, eq=False)
class Surface(ReadOnlyArrays, Sequence[Smile]):
    """A sequence of smiles, in the order of the maturities given.

    Two-dimensional arrays have a row for each maturity. If maturities have different numbers of
    strikes, short rows end in NaN.

    Attributes
    ----------
    smiles : tuple of Smile
    atm_vols, atm_vol_errors : ndarray
        The implied vol at k = 0 for each maturity, and its standard error.
    atm_skews, atm_skew_errors : ndarray
        The slope of the implied vol in k there, and its standard error. All four are NaN if the
        sample is too small to resolve k = 0.
    jacobian : ndarray of shape (maturities, strikes, parameters), or None
        If it was asked for, the derivatives of `filled_vols` in the model's parameters.
    parameters : tuple of str
        Those parameters: "hurst", "eta", "rho", then "xi" or each of its pieces, then "decay".
    """

    smiles: tuple[Smile, ...]
    atm_vols: Floats
    atm_vol_errors: Floats
    atm_skews: Floats
    atm_skew_errors: Floats
    jacobian: Floats | None = None
    parameters: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.smiles)

    @overload
    def __getitem__(self, index: int) -> Smile: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Smile, ...]: ...
    def __getitem__(self, index: int | slice) -> Smile | tuple[Smile, ...]:
        return self.smiles[index]

    @property
    def maturities(self) -> Floats:
        """The maturities, in years."""
        return np.array([smile.maturity for smile in self])

    @property
    def log_strikes(self) -> Floats:
        """The log-strikes, by maturity and strike."""
        return self._grid("log_strikes")

    @property
    def implied_vols(self) -> Floats:
        """The implied vols, by maturity and strike."""
        return self._grid("implied_vols")

    @property
    def filled_vols(self) -> Floats:
        """The implied vols with approximate ones at unresolved strikes, by maturity and strike."""
        return self._grid("filled_vols")

    @property
    def vol_errors(self) -> Floats:
        """The standard errors of the vols, by maturity and strike."""
        return self._grid("vol_errors")

    @property
    def vol_bias(self) -> Floats:
        """The estimated time-step bias of the vols, by maturity and strike."""
        return self._grid("vol_bias")

    def to_frame(self) -> "pd.DataFrame":
        """Return a long table, with a row for each maturity and strike."""
        import pandas as pd

        return pd.DataFrame(smile_columns(self))

    def plot(self) -> "Figure":
        """Draw the smiles, the surface, and the at-the-money skew on log-log axes."""
        from roughpricer.plotting import smiles as plotting

        way = self[0]._way
        title = self[0]._model_line
        curves = [_curve(smile, way) for smile in self]
        return plotting.surface(curves, way, self.atm_skews, self.atm_skew_errors, title)

    def _grid(self, name: str) -> Floats:
        grid = np.full((len(self), max(len(smile.strikes) for smile in self)), np.nan)
        for row, smile in zip(grid, self, strict=True):
            row[: len(smile.strikes)] = getattr(smile, name)
        return grid
