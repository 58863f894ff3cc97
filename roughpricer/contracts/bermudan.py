"""Early exercise, by Longstaff and Schwartz's regression (Review of Financial Studies 14, 2001)."""

import copy
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Array, Floats
from roughpricer.contracts.base import Contract, check_terms, future_of, sign_of
from roughpricer.contracts.interface import Payoff, Sampler
from roughpricer.contracts.market_paths import MarketPaths
from roughpricer.contracts.stopping import hedges, still_alive
from roughpricer.paths.timeline import Needs

MAX_EXERCISES = 512
_TRAINING_SAMPLES = 2**15
#: The state is cut off here, where few paths have taught the polynomial anything.
_HIGHEST_VOL, _HIGHEST_GAIN = 3.0, 1.0
#: With fewer paths in the money, a date gets no rule, and the option is held.
_LEAST_PATHS = 200


def _basis(gain: Array, near: Array, far: Array) -> Iterator[Array]:
    """Yield functions of the gain on exercise, and of the vols to the next date and to the last."""
    square, mixed = gain * gain, gain * far
    yield from (0 * gain + 1, gain, square, square * gain, near, gain * near)
    yield from (far, mixed, far * far, mixed * gain, mixed * far)


@dataclass(frozen=True)
class Bermudan(Contract):
    """A call or a put that may be exercised at given times.

    The rule for exercise is a regression on the spot and on the forward variance, to the next date
    and to the maturity: the model is not Markov in the spot and its variance alone. The rule is
    learnt on one set of paths and priced on another. No rule is perfect, so **the price is a lower
    bound**, and its error and bias are those of this rule's value.

    Parameters
    ----------
    strike : float
    maturity : time
        Years, a tenor, a time difference or a date.
    kind : {"call", "put"}
    exercises : array_like
        Up to 512 increasing times. The maturity is always one, and past ones are taken as unused.
    """

    strike: float
    maturity: Any
    kind: str = "call"
    _: KW_ONLY
    exercises: Any
    is_differentiable = False
    #: The value of holding on, as weights on the basis: (basis, dates).
    _rule = np.zeros((0, 0))

    def __post_init__(self) -> None:
        check.assign(self, strike=check.positive("strike", self.strike))
        if self.exercises is None:
            raise check.InputTypeError("exercises must be a sequence of times, got None")
        check_terms(self)
        check.whole("the number of exercises", len(self.exercises), 1, MAX_EXERCISES)

    @property
    def _times(self) -> Floats:
        return np.union1d(future_of(self.exercises), [self.maturity])

    def needs(self, *, conditioned: bool) -> Needs:
        return Needs(tuple(self._times))

    def details(self, value: float, extras: Floats) -> dict[str, Any]:
        return {"bound": "lower"}

    def _state(self, paths: MarketPaths) -> tuple[Array, Array, Array]:
        """Return the gain on exercise as a share of the strike, and the two vols, at each date."""
        xp, times = paths.arrays.xp, self._times
        gains = sign_of(self.kind) * (xp.exp(paths.log_moneyness(times, self.strike)) - 1)
        ends = (np.append(times[1:], self.maturity), np.full(len(times), self.maturity))
        near, far = (xp.minimum(paths.forward_vols(times, end), _HIGHEST_VOL) for end in ends)
        return xp.maximum(gains, 0.0), near, far

    def trained(self, sampler: Sampler, *, any_grid: bool) -> Self:
        def state(paths: MarketPaths) -> Array:
            gains, near, far = self._state(paths)
            worth = gains * paths.arrays.column(paths.growths(self._times), gains)
            return paths.arrays.xp.concat([gains, near, far, worth])

        gains, near, far, worth = np.split(sampler(self, _TRAINING_SAMPLES, state).astype(float), 4)
        rule = np.zeros((len(list(_basis(0.0, 0.0, 0.0))), len(gains)))
        held = worth[-1].copy()
        for date in reversed(range(len(gains) - 1)):
            paths = np.flatnonzero(gains[date] > 0)
            if len(paths) < _LEAST_PATHS:
                rule[0, date] = 1e30
                continue
            gain = gains[date, paths]
            design = np.array(
                list(_basis(np.minimum(gain, _HIGHEST_GAIN), near[date, paths], far[date, paths]))
            )
            # What holding on was worth, in the money of that date.
            target = held[paths] * gain / worth[date, paths]
            rule[:, date] = np.linalg.lstsq(design @ design.T, design @ target, rcond=1e-10)[0]
            exercised = paths[gain > rule[:, date] @ design]
            held[exercised] = worth[date, exercised]
        trained = copy.copy(self)
        check.assign(trained, _rule=rule)
        return trained

    def value_on(self, paths: MarketPaths) -> Payoff:
        arrays, xp, times = paths.arrays, paths.arrays.xp, self._times
        gains, near, far = self._state(paths)
        terms = zip(self._rule, _basis(xp.minimum(gains, _HIGHEST_GAIN), near, far), strict=True)
        holding = sum(arrays.column(weights, gains) * term for weights, term in terms)
        stops = xp.astype(gains > xp.maximum(holding, 0.0), gains.dtype)
        alive = still_alive(paths, stops)[:-1, :]
        paid = arrays.upload_like(paths.growths(times)[None], gains) @ (alive * stops * gains)
        controls = (
            *hedges(paths, times, alive, self.strike),
            *paths.vanilla_controls(self.strike, sign_of(self.kind)),
        )
        return Payoff(self.strike * arrays.widened(paid), controls)
