"""Forward variance curves, and their integrals over the cells of a grid."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._times import all_in_years, as_moment, checked_date
from roughpricer.model.origin import origin_of, with_origin_rolled

SUSPECT_VARIANCE = 4.0  # a vol of 200%
_SUSPECT_FIRST_END = 7.0  # years, or a week in days
#: A user's function is integrated over each cell by Gauss-Legendre quadrature.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(6)


def warn_if_percent(name: str, variance: float) -> None:
    """Warn of a variance so large that it was probably a vol in percent."""
    if variance > SUSPECT_VARIANCE:
        check.warn(
            f"{name} = {variance:g} is a vol of {variance**0.5:.0%}; it is a variance as a "
            f"decimal, so a vol of 23.5% is 0.235**2 = 0.055225"
        )


def warn_if_days(name: str, first_end: float) -> None:
    """Warn of a curve whose first piece is so long that its times were probably days."""
    if first_end >= _SUSPECT_FIRST_END:
        check.warn(
            f"{name} ends the curve's first piece after {first_end:g} years; if that is in days, "
            f"give it as {first_end:g}d"
        )


def _years(name: str, times: Any, date: Any) -> Any:
    return all_in_years(
        name, times, None if date is None else as_moment(date) or checked_date("date", date)
    )


@dataclass(frozen=True)
class ForwardVariance:
    """A piecewise constant forward variance curve, xi(t) = E[v(t)].

    Build one with `piecewise` or `from_variance_swaps`. Call it with times to read it.

    Attributes
    ----------
    times : tuple of float
        The end of each piece, in years.
    variances : tuple of float
        ``variances[i]`` holds up to and including ``times[i]``; the last holds for ever.

    Examples
    --------
    >>> curve = ForwardVariance.piecewise([0.5, 1.0], [0.04, 0.09])
    >>> curve([0.25, 0.75, 3.0])
    array([0.04, 0.09, 0.09])
    """

    times: tuple[float, ...]
    variances: tuple[float, ...]

    def __post_init__(self) -> None:
        times = check.increasing("times", check.reals("times", self.times, 0, low_open=True))
        variances = check.reals("variances", self.variances, 0, low_open=True)
        check.same_length("times", times, "variances", variances)
        warn_if_percent(f"variances[{variances.argmax()}]", variances.max())
        check.assign(self, times=tuple(times.tolist()), variances=tuple(variances.tolist()))

    @classmethod
    def piecewise(cls, times: Any, variances: ArrayLike, *, date: Any = None) -> Self:
        """Build a curve from its pieces.

        Parameters
        ----------
        times : array_like
            Increasing times after today: years, tenors or dates.
        variances : array_like
            Positive variances; ``variances[i]`` holds up to ``times[i]``.
        date : date, optional
            The valuation date, if the times are dates.

        Returns
        -------
        ForwardVariance
        """
        return cls(_years("times", times, date), variances)  # type: ignore[arg-type]

    @classmethod
    def from_variance_swaps(cls, maturities: Any, vols: ArrayLike, *, date: Any = None) -> Self:
        """Build the curve that reprices variance swaps.

        Parameters
        ----------
        maturities : array_like
            Increasing times after today: years, tenors or dates.
        vols : array_like
            The swaps' fair strikes as vols: 0.2 for 20%.
        date : date, optional
            The valuation date, if the maturities are dates.

        Returns
        -------
        ForwardVariance
        """
        times = check.reals("maturities", _years("maturities", maturities, date), 0, low_open=True)
        strikes = check.reals("vols", vols, 0, low_open=True)
        check.same_length("maturities", check.increasing("maturities", times), "vols", strikes)
        variances = np.diff(strikes**2 * times, prepend=0) / np.diff(times, prepend=0)
        if (at := int(variances.argmin())) and variances[at] <= 0:
            floor = strikes[at - 1] * np.sqrt(times[at - 1] / times[at])
            raise check.InputError(
                f"vols[{at}] = {strikes[at]:g} makes the forward variance {variances[at]:g}; "
                f"total variance must rise with maturity, so it must be above {floor:g}"
            )
        return cls.piecewise(times, variances)

    def shifted(self, vol: ArrayLike) -> Self:
        """Return the curve with its forward vol, ``sqrt(xi(t))``, moved.

        Parameters
        ----------
        vol : float or array_like
            Added to every piece, or one for each: 0.01 for one vol point.

        Returns
        -------
        ForwardVariance
        """
        shifts = check.reals("vol (a decimal: one point is 0.01)", vol, -1, 1)
        vols = np.sqrt(self.variances)
        if len(shifts) > 1:
            check.same_length("vol", shifts, "the curve", vols)
        if (vols + shifts).min() <= 0:
            raise check.InputError(
                f"a shift of {shifts.min():g} takes the forward vol of {vols.min():.3g} to 0 or "
                "below; use a smaller one"
            )
        return self._with_variances((vols + shifts) ** 2)

    def rolled(self, time: Any, *, date: Any = None) -> Self:
        """Return the curve as it will be seen later, with each date's forward variance held.

        Parameters
        ----------
        time : time
            What has passed: years, a tenor or a time difference. Or the new date.
        date : date, optional
            The curve's own date, if `time` is a date.

        Returns
        -------
        ForwardVariance
        """
        gone = check.real("time", _years("time", time, date), 0)
        kept = [
            (end - gone, v)
            for end, v in zip(self.times, self.variances, strict=True)
            if end > gone + 1e-9
        ]
        later = self.piecewise(*zip(*kept or [(1.0, self.variances[-1])], strict=True))
        return with_origin_rolled(later, self, gone)

    def _with_variances(self, variances: Floats) -> Self:
        """Return a bumped copy, without repeating the warnings that the user has had."""
        bumped = copy.copy(self)
        check.assign(bumped, variances=tuple(variances.tolist()))
        return bumped

    def __call__(self, time: Any) -> Floats:
        """Return the forward variance at `time`, in years or as a tenor."""
        years = np.asarray(_years("time", time, None), np.float64)
        # A grid's time may pass the end of a piece by a rounding.
        piece = np.searchsorted(self.times[:-1], years * (1 - 1e-13))
        return np.asarray(self.variances)[piece]


Curve = float | ForwardVariance | Callable[[Any], Any]


def warn_of_fit(xi: Curve, market: object, maturity: float, *, of_swaps: bool = False) -> None:
    """Repeat the warnings of the fit behind a curve or a market, and warn past its last expiry.

    A maturity may pass that expiry by 2%, which is a week in a year, with no warning.
    """
    origin = origin_of(xi, market)
    origin.warn(of_swaps=of_swaps)
    if isinstance(xi, ForwardVariance) and maturity > 1.02 * origin_of(xi).last_expiry:
        check.warn(
            f"maturity {maturity:.4g} is past the fit's last expiry, {origin.last_expiry:.4g}; no "
            f"quote supports the forward vol of {xi.variances[-1] ** 0.5:.1%} that goes on there"
        )


def variance_at(xi: Curve, times: Floats) -> Floats:
    """Return xi at each time. A user's function may take arrays or only floats."""
    if not callable(xi):
        return np.full(times.shape, xi)
    flat = times.ravel()
    try:
        values = np.broadcast_to(np.asarray(xi(flat), dtype=np.float64), flat.shape)
    except (TypeError, ValueError):
        values = np.array([check.real(f"xi({t:g})", xi(t)) for t in flat.tolist()])
    for at in (values.argmin(), values.argmax()):
        check.real(f"xi({flat[at]:g})", values[at], 0)
    return values.reshape(times.shape)


def cell_variances(xi: Curve, edges: Floats) -> Floats:
    """Return the integral of xi over each cell between increasing `edges`."""
    widths = np.diff(edges)
    if isinstance(xi, ForwardVariance):
        knots = np.array([0.0, *xi.times[:-1], max(xi.times[-1], edges[-1])])
        totals = np.concatenate([[0.0], np.cumsum(np.diff(knots) * xi.variances)])
        return np.asarray(np.diff(np.interp(edges, knots, totals)))
    if not callable(xi):
        return xi * widths
    values = variance_at(xi, edges[:-1, None] + widths[:, None] * (_NODES + 1) / 2)
    check.positive(f"the largest xi(t) up to t = {edges[-1]:g}", values.max())
    warn_if_percent("the mean of xi(t)", float(values.mean()))
    integrals: Floats = values @ _NODE_WEIGHTS * widths / 2
    return integrals


def total_variance(xi: Curve, maturity: float) -> float:
    """Return the integral of xi from 0 to `maturity`."""
    return float(cell_variances(xi, np.linspace(0, maturity, 129)).sum())


def shifted_vol(xi: Curve, shift: float) -> Curve:
    """Return a curve of any kind with `shift` added to its forward vol, ``sqrt(xi(t))``."""
    if isinstance(xi, ForwardVariance):
        return xi._with_variances((np.sqrt(xi.variances) + shift) ** 2)
    if callable(xi):
        return lambda times: (np.sqrt(variance_at(xi, times)) + shift) ** 2
    return float((np.sqrt(xi) + shift) ** 2)


def swap_vol(xi: Curve, maturity: float) -> float:
    """Return the root of the mean of xi up to `maturity`, which is a variance swap's fair vol."""
    return math.sqrt(total_variance(xi, maturity) / maturity)


def piece_ends(xi: Curve) -> tuple[float, ...]:
    """Return the knots of a curve. A level or a function counts as one piece."""
    return xi.times if isinstance(xi, ForwardVariance) else (math.inf,)


def piece_overlaps(knots: ArrayLike, edges: Floats) -> Floats:
    """Return the time that each cell spends in each piece of a curve: (..., cells, pieces)."""
    ends = np.array(knots, float)[..., None, :]
    ends[..., -1] = np.inf
    starts = np.concatenate([np.zeros_like(ends[..., :1]), ends[..., :-1]], axis=-1)
    return np.diff(np.clip(edges[..., None], starts, ends), axis=-2)
