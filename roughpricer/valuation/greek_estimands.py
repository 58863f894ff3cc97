"""Each Greek as an estimand: by formula where conditioning gives one, and else by bumps."""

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
#: Weights by multiple of the bump, for first and second derivatives. All are of second order.
CENTRAL = ({1: 0.5, -1: -0.5}, {1: 1.0, 0: -2.0, -1: 1.0})
_ONE_SIDED = ({0: -1.5, 1: 2.0, 2: -0.5}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0})
#: The spot's bump is in deviations of its log. Those of the driver and the time are relative.
_BUMPS = {"spot": 0.05, "driver": 0.02, "time": 0.01}
#: Before a fixing the value may all but jump. A bump is at most this share of the spot's deviation
#: up to then, or of the time left. That smears a jump's delta by 0.2%.
_BEFORE_A_FIXING = 0.1
#: Among more fixings than this none stands out, and a bump that small would mostly add noise.
_MANY_FIXINGS = 50
#: A payoff with no jumps takes tiny bumps with no more noise. A bump to one side is then good to
#: about 0.1%, and costs half as much.
_SMOOTH_SHARE, _FORWARD = 0.025, {1: 1.0, 0: -1.0}
#: A Greek is run until its error, times one of these moves, is within the price's tolerance. The
#: spot's is in deviations of its log, and the time's is a share of the maturity.
_MOVES = {"spot": 0.25, "theta": 0.05, "interest_rate": 0.02, "dividend_yield": 0.02}
_MOVES |= {name: parameter.usual_move for name, parameter in SHAPE.items()}
_MOVES |= dict.fromkeys(("vega", "bucket_vegas"), CURVE.usual_move)
#: A gamma's noise falls fast as its bump widens, so that is this share of the value's own scale.
_GAMMA_BUMP = 0.3
#: A long trade is hedged as often as a short one, so its spot's move is no larger than for this.
_LARGEST_TOTAL_VOL = 0.2
#: A ragged curve makes a European's theta noisy. Its move is then this over the spot's deviation,
#: which by default bounds its error at 0.8% of an at-the-money option's theta.
_EUROPEAN_THETA_MOVE, _RAGGED_JUMP = 0.125, 0.1
_LAST_DAY_BUMP = 1e-6
#: Of the price's budget.
BUDGET_SHARE = 0.2


class GreekEstimands:
    """Makes the estimands of one contract's Greeks, from that of its price."""

    def __init__(
        self, price: Estimand, steps: int, *, can_condition: bool, bridged: bool, width: float = 1.0
    ) -> None:
        self._width = width  # of the bumps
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
        """Return one Greek."""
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
        """Only a payment that has yet to fix has any risk, and that is in the spot alone."""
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
        return [
            (bumped(multiple * size) if multiple else self._base)._replace(
                weight=weight / size**order
            )
            for multiple, weight in stencil.items()
        ]

    def _derivative(
        self, bumped: Callable[[float], Bump], size: float, *, one_sided: bool = False
    ) -> list[Bump]:
        if self._smooth:
            return self._difference(bumped, _SMOOTH_SHARE * size, _FORWARD)
        return self._difference(
            bumped, size * self._width, (_ONE_SIDED if one_sided else CENTRAL)[0]
        )

    def _in_spot(self, order: int) -> list[Bump]:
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
        with suppress(Ended):
            return self._contract.in_market(replace(self._base.market, spot=spot)) is self._contract
        return False

    def _in_parameter(self, name: str) -> list[Bump]:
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
        """Let a moment pass with the spot still, and each date's variance and rates held."""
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
        """Follow dW, which takes xi(t) up by ``eta K(t) dW`` of itself."""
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
