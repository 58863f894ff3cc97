"""Implied vols of European options, for many maturities from one simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import (
    DEFAULT_TOLERANCE,
    MonteCarlo,
    fixed_samples,
    fixed_steps,
    paths_per_sample,
)
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.dynamics import Dynamics
from roughpricer.smiles.sums import OptionSums
from roughpricer.smiles.vols import AtTheMoney, Vols, read_at_the_money, read_vols
from roughpricer.statistics.extrapolation import Levels
from roughpricer.statistics.regression import stacked
from roughpricer.statistics.tolerance import Goal, Policy, run_to_tolerance


@dataclass(frozen=True, eq=False)
class Expiry:
    """The options wanted at one maturity."""

    maturity: float
    log_strikes: Floats


@dataclass(frozen=True, eq=False)
class Priced:
    """The vols that a run found at one maturity, and the steps that it took."""

    found: Vols
    at_the_money: AtTheMoney
    steps: int


def levels_of(
    engine: MonteCarlo, steps: int, hurst: float, tolerance: float | None = None
) -> Levels:
    """Return the nested grids that an engine runs a smile on."""
    looseness = tolerance and tolerance / DEFAULT_TOLERANCE
    return engine.scheme.smile_levels(hurst, steps, engine.extrapolate, looseness)


class _Smiles:
    """Running sums for smiles with one number of steps, to which more samples can be added."""

    def __init__(
        self,
        runner: Runner,
        model: RoughBergomi,
        expiries: Sequence[Expiry],
        steps: int,
        levels: Levels,
    ) -> None:
        self._dtype = runner.engine.dtype
        self._steps = steps
        self._levels = levels
        dynamics = Dynamics.of(model)
        self._scenarios = {e: dynamics.up_to(e.maturity, steps) for e in expiries}
        # The padding is k = 0, so the last option is at the money.
        strikes = np.zeros((len(expiries), 1 + max(len(e.log_strikes) for e in expiries)))
        for row, expiry in zip(strikes, expiries, strict=True):
            row[: len(expiry.log_strikes)] = expiry.log_strikes
        self._strikes = dict(zip(expiries, strikes, strict=True))
        self._sums = OptionSums(runner, list(self._scenarios.values()), strikes, levels)

    def extend(self, expiries: Sequence[Expiry], samples: int) -> list[Priced]:
        """Bring these expiries up to `samples`. One left out can never be extended again."""
        estimates = self._sums.extend([self._scenarios[expiry] for expiry in expiries], samples)
        # All are read at once. Each has its strikes, the padding, and then a digital.
        found = stacked(estimates)
        width = len(estimates[0].means)
        levels = self._levels
        strikes = np.array([self._strikes[expiry] for expiry in expiries])
        maturities = np.array([expiry.maturity for expiry in expiries])
        options = found[np.arange(len(found.means)) % width < width - 1]
        vols = read_vols(
            options, strikes.ravel(), maturities.repeat(width - 1), levels, self._dtype
        )
        last = slice(width - 2, None, width - 1)
        digitals = found[width - 1 :: width]
        centres = read_at_the_money(vols[last], options[last], digitals, maturities, levels)
        return [
            Priced(vols[first : first + len(expiry.log_strikes)], centre, self._steps)
            for first, expiry, centre in zip(count(0, width - 1), expiries, centres, strict=False)
        ]


def price_at_fixed_sizes(
    runner: Runner, model: RoughBergomi, expiries: Sequence[Expiry], levels: Levels | None = None
) -> list[Priced]:
    """Price smiles with the engine's paths and steps, by default on its scheme's usual levels."""
    engine = runner.engine
    steps = fixed_steps(runner.engine)
    levels = levels or levels_of(engine, steps, model.hurst)
    return _Smiles(runner, model, expiries, steps, levels).extend(expiries, fixed_samples(engine))


def price_to_tolerance(
    runner: Runner, model: RoughBergomi, expiries: Sequence[Expiry], tolerance: float
) -> list[Priced]:
    """Refine each maturity until every strike that its budget can reach is within tolerance."""
    engine = runner.engine
    policy = engine.scheme.policy
    looseness = tolerance / DEFAULT_TOLERANCE

    def start(
        group: Sequence[Expiry], steps: int
    ) -> Callable[[Sequence[Expiry], int], list[Priced]]:
        levels = levels_of(engine, steps, model.hurst, tolerance)
        return _Smiles(runner, model, group, steps, levels).extend

    def sample_cost(steps: Floats) -> Floats:
        cost = steps * engine.scheme.step_cost(steps) * paths_per_sample(engine)
        return np.where(steps <= engine.scheme.most_steps, cost, np.inf)

    goal = Goal(tolerance, policy.budget(looseness), sample_cost)
    results = run_to_tolerance(
        dict.fromkeys(expiries, goal), policy, policy.first_steps(looseness), start
    )
    return [
        replace(priced, found=with_misses_marked(priced.found, tolerance, policy))
        for priced in results
    ]


def with_misses_marked(vols: Vols, tolerance: float, policy: Policy) -> Vols:
    """Return the vols with a status for each that falls short of the tolerance."""
    return replace(vols, status=policy.statuses(vols, tolerance, lambda vol: f"{vol * 1e4:.3g} bp"))
