"""Implied vols of European options, for many maturities from one simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.backends.interface import Backend
from roughpricer.backends.plan import Plan
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.montecarlo import extrapolation
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.planning import make_plan, model_slice, step_cost
from roughpricer.montecarlo.regression import Estimate, regress
from roughpricer.montecarlo.settings import DEFAULT_STEPS, fixed_samples, has_small_scheme_error
from roughpricer.montecarlo.vols import (
    AtTheMoney,
    Vols,
    read_at_the_money,
    read_vols,
    vols_by_level,
)


@dataclass(frozen=True, eq=False)
class Expiry:
    """The options wanted at one maturity."""

    maturity: float
    log_strikes: Floats
    #: vollib would be half of a surface's overhead. The two inversions agree to rounding.
    in_bulk: bool = True


@dataclass(frozen=True, eq=False)
class Priced:
    """What a run found at one maturity."""

    vols: Vols
    at_the_money: AtTheMoney
    steps: int


def _work(plan: Plan, log_strikes: Floats, backend: Backend, samples: range, block: int) -> Floats:
    return backend.sums(plan, log_strikes, samples, block)


def option_sums(runner: Runner, plan: Plan, log_strikes: Floats, samples: range) -> Floats:
    """Return each slice's sums over the samples."""
    payoffs = log_strikes.size * len(plan.strides)
    cost = plan.steps * (step_cost(runner.engine.scheme, plan.steps) + plan.slices / 3) + payoffs
    label = f"{samples.stop * plan.sides:,} paths of {plan.steps:,} steps"
    return runner.total(partial(_work, plan, log_strikes), samples, plan.steps, cost, label)


class Tally:
    """Running sums for some expiries, on one grid."""

    def __init__(
        self,
        runner: Runner,
        model: RoughBergomi,
        expiries: Sequence[Expiry],
        steps: int,
        levels: Levels,
    ) -> None:
        self.samples = 0
        self._runner, self._model, self._steps, self._levels = runner, model, steps, levels
        self._width = 1 + max(len(expiry.log_strikes) for expiry in expiries)
        self._slices = {expiry: model_slice(model, expiry.maturity, steps) for expiry in expiries}
        self._sums: dict[Expiry, Floats] = {}
        self._estimates: dict[Expiry, Estimate] = {}

    def extend(self, expiries: Sequence[Expiry], samples: int) -> None:
        """Bring these expiries up to `samples`. The others can never be extended again."""
        model, strides = self._model, self._levels.strides
        slices = [self._slices[expiry] for expiry in expiries]
        plan = make_plan(model.hurst, model.rho, slices, self._runner.engine, strides)
        # The padding is k = 0, so the option after the last strike is at the money.
        strikes = np.zeros((len(expiries), self._width))
        for row, expiry in zip(strikes, expiries, strict=True):
            row[: len(expiry.log_strikes)] = expiry.log_strikes
        added = option_sums(self._runner, plan, strikes, range(self.samples, samples))
        for expiry, sums in zip(expiries, added, strict=True):
            self._sums[expiry] = self._sums.get(expiry, 0.0) + sums
            self._estimates[expiry] = regress(self._sums[expiry], plan.controls, len(strides))
        self.samples = samples

    def read(self, expiry: Expiry) -> Priced:
        """Return an expiry's result so far."""
        estimate, maturity = self._estimates[expiry], expiry.maturity
        strikes = np.append(expiry.log_strikes, 0.0)
        options = estimate[: len(strikes)]
        by_level = vols_by_level(options.means, strikes, maturity, in_bulk=expiry.in_bulk)
        vols = read_vols(
            options, by_level, strikes, maturity, self._levels, self._runner.engine.dtype
        )
        centre = read_at_the_money(vols[-1:], by_level[-1], estimate[-1:], maturity, self._levels)
        return Priced(vols[:-1], centre, self._steps)


def price_at_fixed_sizes(
    runner: Runner, model: RoughBergomi, expiries: Sequence[Expiry]
) -> list[Priced]:
    """Run the engine's paths and steps."""
    engine = runner.engine
    steps = engine.steps or DEFAULT_STEPS
    if engine.extrapolate:
        levels = extrapolation.extrapolated_levels(model.hurst)
    elif has_small_scheme_error(engine.scheme) and steps > 1:
        levels = extrapolation.measured_levels(model.hurst)
    else:
        levels = extrapolation.one_level()
    tally = Tally(runner, model, expiries, steps, levels)
    tally.extend(expiries, fixed_samples(engine))
    return [tally.read(expiry) for expiry in expiries]
