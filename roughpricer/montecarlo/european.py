"""Implied vols of European options, for many maturities from one simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.options import OptionTally
from roughpricer.montecarlo.regression import Estimate
from roughpricer.montecarlo.scenario import Scenario
from roughpricer.montecarlo.settings import DEFAULT_TOLERANCE, fixed_samples, fixed_steps
from roughpricer.montecarlo.sizing import fixed_levels, sample_cost, tolerance_levels
from roughpricer.montecarlo.tolerance import Goal, Policy, policy_of, run_to_tolerance
from roughpricer.montecarlo.vols import AtTheMoney, Vols, read_at_the_money, read_vols
from roughpricer.schemes.grids import even_grid


@dataclass(frozen=True, eq=False)
class Expiry:
    """The options wanted at one maturity."""

    maturity: float
    log_strikes: Floats


@dataclass(frozen=True, eq=False)
class Priced:
    """What a run found at one maturity."""

    found: Vols
    at_the_money: AtTheMoney
    steps: int


class _Smiles:
    """Smiles on one grid, whose samples can grow."""

    def __init__(
        self,
        runner: Runner,
        model: RoughBergomi,
        expiries: Sequence[Expiry],
        steps: int,
        levels: Levels,
    ) -> None:
        self._dtype, self._steps, self._levels = runner.engine.dtype, steps, levels
        self._scenarios = {e: Scenario.of(model, e.maturity, even_grid(steps)) for e in expiries}
        # The padding is k = 0, so the option after the last strike is at the money.
        strikes = np.zeros((len(expiries), 1 + max(len(e.log_strikes) for e in expiries)))
        for row, expiry in zip(strikes, expiries, strict=True):
            row[: len(expiry.log_strikes)] = expiry.log_strikes
        self._tally = OptionTally(runner, list(self._scenarios.values()), strikes, levels)

    def extend(self, expiries: Sequence[Expiry], samples: int) -> list[Priced]:
        """Bring these expiries up to `samples`. The others can never be extended again."""
        estimates = self._tally.extend([self._scenarios[expiry] for expiry in expiries], samples)
        return list(map(self._read, expiries, estimates))

    def _read(self, expiry: Expiry, estimate: Estimate) -> Priced:
        strikes = np.append(expiry.log_strikes, 0.0)
        maturity = expiry.maturity
        levels = self._levels
        options = estimate[: len(strikes)]
        vols = read_vols(options, strikes, maturity, levels, self._dtype)
        centre = read_at_the_money(vols[-1:], options[-1:], estimate[-1:], maturity, levels)
        return Priced(vols[:-1], centre, self._steps)


def price_at_fixed_sizes(
    runner: Runner, model: RoughBergomi, expiries: Sequence[Expiry]
) -> list[Priced]:
    """Run the engine's paths and steps."""
    engine = runner.engine
    smiles = _Smiles(
        runner, model, expiries, fixed_steps(engine), fixed_levels(engine, model.hurst)
    )
    return smiles.extend(expiries, fixed_samples(engine))


def price_to_tolerance(
    runner: Runner, model: RoughBergomi, expiries: Sequence[Expiry], tolerance: float
) -> list[Priced]:
    """Refine each maturity until every strike that its budget can reach is within tolerance."""
    engine = runner.engine
    policy = policy_of(runner.engine.scheme)
    looseness = tolerance / DEFAULT_TOLERANCE

    def start(
        group: Sequence[Expiry], steps: int
    ) -> Callable[[Sequence[Expiry], int], list[Priced]]:
        return _Smiles(
            runner, model, group, steps, tolerance_levels(engine, model.hurst, steps)
        ).extend

    goal = Goal(tolerance, policy.budget(looseness), partial(sample_cost, engine))
    results = run_to_tolerance(
        dict.fromkeys(expiries, goal), policy, policy.first_steps(looseness), start
    )
    return [
        replace(priced, found=with_misses_marked(priced.found, tolerance, policy))
        for priced in results
    ]


def with_misses_marked(vols: Vols, tolerance: float, policy: Policy) -> Vols:
    """Say in `status` which vols fall short of the tolerance, and by how much."""
    reached, status = policy.error_reached(vols), vols.status.copy()
    for at in np.flatnonzero(policy.misses(vols, tolerance)):
        status[at] = (
            f"imprecise: within {reached[at] * 1e4:.3g} bp, as {tolerance * 1e4:g} bp is beyond "
            "the work budget; set paths and steps to spend more"
        )
    return replace(vols, status=status)
