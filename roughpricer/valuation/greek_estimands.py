"""The finite differences that define each Greek, and the sizes of their bumps.

All bumps run on common random numbers. For a continuous payoff the noise then stays bounded as the
bump shrinks, so bumps are tiny. For a payoff that jumps it grows, so bumps are wider and central
(Glasserman, "Monte Carlo Methods in Financial Engineering", 2004, section 7.1).

Moves of the spot are measured in total vols: standard deviations of its log at the maturity.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from roughpricer import _checks as check
from roughpricer.contracts.interface import Ended
from roughpricer.contracts.terminal import European, Terminal
from roughpricer.model.curve import cell_variances, shifted_vol
from roughpricer.model.parameters import CURVE, SHAPE
from roughpricer.schemes.hybrid.planning import even_times
from roughpricer.valuation.estimands import Bump, Estimand

NAMES = (
    *("delta", "gamma", "min_variance_delta", "vega", *SHAPE),
    *("theta", "interest_rate", "dividend_yield", "bucket_vegas"),
)
#: Stencils of second order, for a first and a second derivative. Each maps a multiple of the bump
#: to its weight.
CENTRAL = ({1: 0.5, -1: -0.5}, {1: 1.0, 0: -2.0, -1: 1.0})
_ONE_SIDED = ({0: -1.5, 1: 2.0, 2: -0.5}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0})
#: The usual bumps. The spot's is in total vols, the driver's is about the move of the log variance
#: over eta, and the time's is a share of the maturity.
_BUMPS = {"spot": 0.05, "driver": 0.02, "time": 0.01}
#: Just before a fixing the value all but jumps. So a bump is at most this share of the total vol up
#: to then, or of the time left. That smears a jump's delta by 0.2%.
_BEFORE_A_FIXING = 0.1
#: Among more fixings than this none stands out, and a bump that small would mostly add noise.
_MANY_FIXINGS = 50
#: A payoff with no jumps takes this share of the usual bump, with no more noise. A forward
#: difference is then good to about 0.1%, and costs half as much as a central one.
_SMOOTH_SHARE = 0.025
_FORWARD = {1: 1.0, 0: -1.0}
#: A Greek is run until its error, times one of these usual moves, is within the price's tolerance.
#: The spot's is in total vols, and the time's is a share of the maturity.
_MOVES = {"spot": 0.25, "theta": 0.05, "interest_rate": 0.02, "dividend_yield": 0.02}
_MOVES |= {name: parameter.usual_move for name, parameter in SHAPE.items()}
_MOVES |= dict.fromkeys(("vega", "bucket_vegas"), CURVE.usual_move)
#: Gamma's noise falls fast as its bump widens. So the bump is this share of the span of log spots
#: over which the value is smooth.
_GAMMA_BUMP = 0.3
#: A long trade is hedged as often as a short one, so the spot's usual move stops growing here.
_LARGEST_TOTAL_VOL = 0.2
#: A curve is ragged if its variance changes by this share from one cell to the next.
_RAGGED_JUMP = 0.1
#: A ragged curve makes a European's theta noisy. Its usual move is then this over the total vol,
#: which by default bounds its error at 0.8% of an at-the-money option's theta.
_EUROPEAN_THETA_MOVE = 0.125
#: On the last day nothing is simulated, so the spot's relative bump need only beat rounding.
_LAST_DAY_BUMP = 1e-6
#: Each Greek may do this share of its price's work, as a contract has about a dozen of them.
BUDGET_SHARE = 0.2


class GreekEstimands:
    """Makes the estimands of one contract's Greeks, from the estimand of its price.

    `bridged` says that fixings off the grid are drawn from a Brownian bridge. `width` multiplies
    the usual bumps.
    """

    def __init__(
        self, price: Estimand, steps: int, *, can_condition: bool, bridged: bool, width: float = 1.0
    ) -> None:
        self._width = width
        self._price = price
        self._contract = price.contract
        self._base = price.bumps[0]
        self._conditioned = can_condition
        self._bridged = bridged
        self._smooth = can_condition and self._contract.is_differentiable
        self._grid = even_times(self._contract.maturity, steps)
        self._cells = (
            cell_variances(self._base.model.xi, self._grid)
            if self._contract.maturity
            else np.zeros(1)
        )
        self._total_vol = min(self._cells.sum() ** 0.5, 1.0)

    def estimand(self, name: str) -> Estimand:
        """Return the estimand of the Greek with this name, with its tolerance and budget."""
        if not self._contract.maturity:
            return Estimand(self._contract, self._on_the_last_day(name), conditioned=False)
        spot_move = (
            _MOVES["spot"] * min(self._total_vol, _LARGEST_TOTAL_VOL) * self._base.market.spot
        )
        moves = _MOVES | {
            "delta": spot_move,
            "min_variance_delta": spot_move,
            "gamma": spot_move**2 / 2,
        }
        is_ragged = (np.abs(np.diff(self._cells)) > _RAGGED_JUMP * self._cells[1:]).any()
        if isinstance(self._contract, European) and is_ragged:
            moves["theta"] = _EUROPEAN_THETA_MOVE / self._total_vol
        move = moves[name] * (self._contract.maturity if name == "theta" else 1)
        by_bucket = name == "bucket_vegas"
        bumps = [self._base] if by_bucket else [self._base._replace(weight=0.0), *self._bumps(name)]
        tolerance = self._price.tolerance / move
        budget = BUDGET_SHARE * self._price.budget
        return Estimand(self._contract, bumps, self._conditioned, by_bucket, tolerance, budget)

    def _on_the_last_day(self, name: str) -> list[Bump]:
        """Return the bumps of a contract that matures today.

        Only a payment that has yet to fix has any risk, and that is in the spot alone.
        """
        market = self._base.market
        if market.close is not None or not name.endswith("delta"):
            return [self._base._replace(weight=0.0)]
        size = _LAST_DAY_BUMP * market.spot
        return self._difference(lambda h: self._with_market(spot=market.spot + h), size, CENTRAL[0])

    def _bumps(self, name: str) -> list[Bump]:
        match name:
            case "delta" | "gamma":
                return self._in_spot(1 if name == "delta" else 2)
            case "min_variance_delta":
                return self._in_spot(1) + self._spot_vol_hedge()
            case "vega":
                vols = np.sqrt(self._cells / self._grid[1])
                xi = self._base.model.xi
                size = CURVE.bump(max(vols.min(), 0.05 * vols.mean()), self._contract.maturity)
                return self._derivative(lambda h: self._with_model(xi=shifted_vol(xi, h)), size)
            case "theta":
                return self._in_time()
            case "interest_rate" | "dividend_yield":
                shift = "rate_shift" if name == "interest_rate" else "dividend_shift"
                size = min(_BUMPS["spot"] * self._total_vol / self._contract.maturity, 0.1)
                return self._derivative(lambda h: self._with_market(**{shift: h}), size)
        return self._in_parameter(name)

    def _with_model(self, **changes: object) -> Bump:
        return self._base._replace(model=replace(self._base.model, **changes))  # type: ignore[arg-type]

    def _with_market(self, **changes: float) -> Bump:
        return self._base._replace(market=replace(self._base.market, **changes))  # type: ignore[arg-type]

    def _difference(
        self,
        bumped: Callable[[float], Bump],
        size: float,
        stencil: dict[int, float],
        order: int = 1,
    ) -> list[Bump]:
        """Return a finite difference's terms, where ``bumped(h)`` moves the input by h."""
        return [
            (bumped(multiple * size) if multiple else self._base)._replace(
                weight=weight / size**order
            )
            for multiple, weight in stencil.items()
        ]

    def _derivative(
        self, bumped: Callable[[float], Bump], size: float, *, one_sided: bool = False
    ) -> list[Bump]:
        """Return the terms of a first derivative, with the stencil that suits the payoff."""
        if self._smooth:
            return self._difference(bumped, _SMOOTH_SHARE * size, _FORWARD)
        return self._difference(
            bumped, size * self._width, (_ONE_SIDED if one_sided else CENTRAL)[0]
        )

    def _in_spot(self, order: int) -> list[Bump]:
        """Return the terms of delta (order 1) or of gamma (order 2)."""
        spot = self._base.market.spot
        contract = self._contract
        if self._smooth and isinstance(contract, Terminal):
            return [self._base._replace(order=order)]
        share = min(_BUMPS["spot"] * self._total_vol, _BEFORE_A_FIXING * self._jump_span())
        size = spot * share * self._width
        if order == 2:
            size = max(size, spot * _GAMMA_BUMP * self._smooth_span())
        stencils = CENTRAL
        # The value has a kink at a barrier or a running extreme, so bumps keep to this side of it.
        for blocked in (size, -size):
            if not self._is_unchanged_at(spot + blocked):
                size = -blocked
                stencils = _ONE_SIDED
        return self._difference(
            lambda h: self._with_market(spot=spot + h), size, stencils[order - 1], order
        )

    def _smooth_span(self) -> float:
        """Return the move in the log spot over which the value keeps its shape."""
        contract = self._contract
        spot = self._base.market.start
        needs = contract.needs(conditioned=False)
        levels = np.array(contract.levels())
        if needs.grid:  # only the barrier bends it, or the running extreme, which is no level
            return min(self._total_vol, abs(np.log(levels[-1] / spot))) if len(levels) > 1 else 0.0
        return self._total_vol_to(self._first_of(needs.times))

    def _jump_span(self) -> float:
        """Return the move in the log spot over which the next fixing that matters is smoothed."""
        contract = self._contract
        spot = self._base.market.start
        span = self._total_vol_to(self._next_key_time())
        if (needs := contract.needs(conditioned=False)).grid:
            return span
        to_next = self._total_vol_to(self._first_of(needs.times))
        if len(levels := contract.levels()) > 1:  # the last is a barrier, which matters when near
            return min(span, max(to_next, abs(float(np.log(levels[-1] / spot)))))
        return to_next if self._smooth else span  # a smooth payoff is no noisier for it

    def _next_key_time(self) -> float:
        times = self._contract.key_times()
        return self._first_of(times if len(times) <= _MANY_FIXINGS else ())

    def _first_of(self, times: Sequence[float]) -> float:
        return float(min((time for time in times if time > 0), default=self._contract.maturity))

    def _total_vol_to(self, time: float) -> float:
        (variance,) = cell_variances(self._base.model.xi, np.array([0, time]))
        return float(min(self._total_vol, variance**0.5))

    def _is_unchanged_at(self, spot: float) -> bool:
        """Return whether this spot would cross no barrier and set no new extreme."""
        with suppress(Ended):
            return self._contract.in_market(replace(self._base.market, spot=spot)) is self._contract
        return False

    def _in_parameter(self, name: str) -> list[Bump]:
        """Return the terms of the derivative in a parameter, keeping within its domain."""
        value = getattr(self._base.model, name)
        size = SHAPE[name].bump(value, self._contract.maturity)
        lowest, highest = SHAPE[name].domain
        reach = size * self._width
        one_sided = value - reach < lowest or value + reach > highest
        size = -size if value + reach > highest else size
        return self._derivative(
            lambda h: self._with_model(**{name: value + h}), size, one_sided=one_sided
        )

    def _in_time(self) -> list[Bump]:
        """Return the terms of theta: time passes, with the spot, variances and rates held."""
        times = self._contract.needs(conditioned=False).times
        events = (*times, *self._base.market.dividends.times)
        usual = _BUMPS["time"] * self._contract.maturity * self._width
        before_fixing = _BEFORE_A_FIXING * self._next_key_time() * self._width
        size = min([usual, before_fixing, *(t / 2 for t in events if t > 0)])
        stencil = _FORWARD
        # A fixing that leaves the Euler grid gets noise like the root of the bump.
        if self._smooth and not (times and self._bridged):
            size *= 2 * _SMOOTH_SHARE
        elif size == before_fixing and self._width == 1:  # the value bends within that much time
            stencil = _ONE_SIDED[0]

        def later(elapsed: float) -> Bump:
            return self._with_model(elapsed=elapsed)._replace(
                market=replace(self._base.market, elapsed=elapsed)
            )

        return self._difference(later, size, stencil)

    def _spot_vol_hedge(self) -> list[Bump]:
        """Return the terms that the minimum-variance delta adds to delta.

        A move dW of the driver lifts ``xi(t)`` by ``eta sqrt(2 hurst) K(t) dW`` of itself, for the
        kernel K. Given a move dS of the spot, the expected dW is ``rho dS / (S sqrt(xi(0)))``. So
        the extra term is ``rho / (S sqrt(xi(0)))`` times the value's derivative in W.
        """
        model = self._base.model
        kernel = self._base.model.kernel_means(self._grid)
        size = _BUMPS["driver"] / np.sqrt(kernel.mean() * kernel.max())
        first_variance = check.positive("xi near time 0", self._cells[0] / self._grid[1])
        scale = (
            model.rho
            * model.eta
            * np.sqrt(2 * model.hurst / first_variance)
            / float(self._base.market.risky_forwards(0.0, self._contract.maturity))
        )
        bumps = self._derivative(lambda h: self._with_model(driver_move=h), size)
        return [bump._replace(weight=float(scale * bump.weight)) for bump in bumps if scale]
