"""The autocallable note."""

import copy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer._times import date_after
from roughpricer.contracts.base import (
    Contract,
    Ended,
    Needs,
    Payoff,
    check_terms,
    future_of,
    past_of,
    read_schedule,
)
from roughpricer.contracts.batch import Batch
from roughpricer.contracts.stopping import hedges, still_alive
from roughpricer.model.history import History, Past

_SUSPECT_COUPON = 0.5


@dataclass(frozen=True)
class Autocallable(Contract):
    """A note of 1 that pays coupons, and is repaid early once the spot is high enough.

    At each fixing a coupon is paid if the spot is at or above the coupon level, and the note is
    repaid if it is at or above the call level. If it is never called, it repays 1 at the last
    fixing, less a put on ``spot / strike`` if that was knocked in. Each payment is discounted from
    its own date. Its price's ``details["call_probabilities"]`` has the chance of a call at each
    fixing from today on.

    Parameters
    ----------
    fixings : array_like
        Increasing times. The last is the maturity.
    strike : float, optional
        The spot when the note began. The levels are shares of it. By default it is today's spot,
        which then stays fixed for the Greeks.
    call_levels : float or array_like
        One for all fixings, or one for each: 1 for 100%. Infinity means no call there.
    coupon : float
        The amount of each coupon: 0.02 for 2% of the note.
    coupon_levels : float or array_like, optional
        By default, the call levels.
    memory : bool
        Whether a coupon also pays those that were missed before it.
    knock_in : float, optional
        The put is knocked in at or below this level. By default there is no put.
    knock_in_fixings : array_like, optional
        When that level is watched. By default, at the maturity only.
    """

    fixings: Any
    _: KW_ONLY
    strike: float | None = None
    call_levels: Any = 1.0
    coupon: float = 0.0
    coupon_levels: Any = None
    memory: bool = False
    knock_in: float | None = None
    knock_in_fixings: Any = None
    maturity: Any = field(init=False)
    _differentiable = False

    def __post_init__(self) -> None:
        check.assign(self, maturity=read_schedule("fixings", self.fixings)[-1])
        check_terms(self)
        check.instance("memory", self.memory, bool)
        check.assign(self, coupon=check.real("coupon", self.coupon, 0))
        if self.coupon > _SUSPECT_COUPON:
            check.warn(
                f"coupon = {self.coupon:g} is {self.coupon:.0%}; {self.coupon:g}% is {self.coupon / 100:g}"
            )
        if self.strike is not None:
            check.assign(self, strike=check.positive("strike", self.strike))
        if self.knock_in is not None:
            check.assign(
                self,
                knock_in=check.positive(
                    "knock_in (a share of the strike: 0.6 for 60%)", self.knock_in, 2
                ),
            )
        elif self.knock_in_fixings is not None:
            raise check.InputError("knock_in_fixings need a level to watch; give knock_in")
        for name in ("call_levels", "coupon_levels"):
            if (levels := getattr(self, name)) is not None:
                check.assign(self, **{name: self._checked_levels(name, levels)})

    def _checked_levels(self, name: str, levels: Any) -> tuple[float, ...]:
        given = list(levels) if np.iterable(levels) and not isinstance(levels, str) else [levels]
        if len(given) not in (1, len(self.fixings)):
            raise check.InputError(
                f"{name} has {len(given)} levels for {len(self.fixings)} fixings; give one for "
                "all, or one for each"
            )
        what = f"{name} (a share of the strike: 1 for 100%)"
        return tuple(
            level if level == np.inf else check.real(what, level, 0, 10) for level in given
        )

    def _by_fixing(self) -> tuple[Floats, Floats]:
        """Return the call level and the coupon level of the spot at every fixing."""
        shares = (self.call_levels, self.coupon_levels or self.call_levels)
        # Finite bounds keep the logarithms finite.
        calls, coupons = (
            np.clip(np.broadcast_to(s, len(self.fixings)), 1e-30, 1e30) for s in shares
        )
        return calls * (self.strike or 1), coupons * (self.strike or 1)

    @property
    def _watched(self) -> tuple[float, ...]:
        return () if self.knock_in is None else self.knock_in_fixings or (self.maturity,)

    def _closes(self, history: History) -> Past:
        if self.strike is None and min(self.fixings[:1] + self._watched[:1]) < 0:
            raise check.InputError("an autocallable that has begun needs strike, its first spot")
        for time, level in zip(past_of(self.fixings), self._by_fixing()[0], strict=False):
            if history.today and history.at(np.array([time])).closes[0] >= level:
                raise Ended(f"expired: it was called on {date_after(history.today, time)}")
        return history.at(np.union1d(past_of(self.fixings), past_of(self._watched)))

    def _given(self, spot: float) -> Contract:
        if self.strike is not None:
            return self
        struck = copy.copy(self)
        check.assign(struck, strike=spot)
        return struck

    def _needs(self, *, conditioned: bool) -> Needs:
        return Needs(tuple(np.union1d(future_of(self.fixings), future_of(self._watched))))

    def _size(self, spot: float, swap_vol: float) -> float:
        return 1.0

    def _details(self, value: float, extras: Floats) -> dict[str, Any]:
        return {"call_probabilities": tuple(np.clip(extras, 0, 1).tolist())}

    def _past_closes(self, times: tuple[float, ...]) -> Floats:
        return np.asarray(self._past.closes[np.isin(self._past.times, times)])

    def _payoff(self, batch: Batch) -> Payoff:
        arrays, xp, times = batch.arrays, batch.arrays.xp, future_of(self.fixings)
        closes, strike = self._past_closes(self.fixings), self.strike or batch.spot
        (call_levels, coupon_levels), past = self._by_fixing(), len(closes)
        heights = (
            batch.log_moneyness(times, levels[past:]) for levels in (call_levels, coupon_levels)
        )
        calls, coupons = (xp.astype(rows >= 0, rows.dtype) for rows in heights)
        alive = still_alive(batch, calls)
        called = alive[:-1, :] * calls
        if self.memory:
            paid = np.flatnonzero(closes >= coupon_levels[:past])
            coupons = _with_memory(xp, coupons, missed=past - 1 - int(paid.max(initial=-1)))
        flows = called + self.coupon * alive[:-1, :] * coupons
        early = arrays.widened(arrays.upload_like(batch.growths(times)[None], flows) @ flows)
        values = early + arrays.widened(alive[-1:, :]) * (1 - self._put(batch, strike))
        controls = (
            *hedges(batch, times, alive[:-1, :], strike),
            *batch.vanilla_controls(strike * (self.knock_in or 1), -1),
        )
        return Payoff(values, controls, (called,))

    def _put(self, batch: Batch, strike: float) -> Array | float:
        if self.knock_in is None:
            return 0.0
        xp, level = batch.arrays.xp, self.knock_in * strike
        put = xp.maximum(1 - batch.spots(np.array([self.maturity])) / strike, 0.0)
        if (self._past_closes(self._watched) <= level).any():
            return put
        if not len(times := future_of(self._watched)):
            return 0.0
        lowest = xp.min(batch.log_moneyness(times, level), axis=0, keepdims=True)
        return put * xp.astype(lowest <= 0, xp.float64)


def _with_memory(xp: Any, coupons: Array, missed: int) -> Array:
    """Return the number of coupons that each fixing pays, with those missed before it."""
    rows, owed = [], float(missed)
    for at in range(coupons.shape[0]):
        rows.append(coupons[at : at + 1, :] * (owed + 1))
        owed = owed + 1 - rows[-1]
    return xp.concat(rows)
