"""Choosing steps and paths so that noise and bias together stay within a tolerance.

Each maturity starts on a coarse grid with a pilot sample. It moves to a finer grid while its bias
is too large, and then takes more samples while its noise is. Maturities on the same grid share a
simulation. No choice depends on timing, so a seed gives one result.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roughpricer._arrays import Floats, round_up
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.european import Expiry, Priced, Tally
from roughpricer.montecarlo.extrapolation import extrapolated_levels
from roughpricer.montecarlo.planning import step_cost
from roughpricer.montecarlo.settings import DEFAULT_TOLERANCE, paths_per_sample
from roughpricer.montecarlo.vols import LEAST_SUPPORT, OK, Vols
from roughpricer.schemes.choices import most_steps

PILOT_SAMPLES = 2**14
_FIRST_STEPS = 256
#: Path-steps for a maturity at the default tolerance, and the most at any tolerance.
_BUDGET, _LARGEST_BUDGET = 4e9, 4e11
_NOISE_QUANTILE = 1.96
#: The bias estimate is good to about this factor.
_BIAS_MARGIN = 1.5
#: It can also pass through zero by chance, so this share of the correction is never trusted.
_CORRECTION_DOUBT = 0.02
#: Shares of the tolerance: the bias that a grid aims for, and the most that more paths make up for.
_BIAS_AIM, _BIAS_LIMIT = 0.45, 0.65
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 8.0


def work_budget(tolerance: float) -> float:
    """Return the path-steps that one maturity may take."""
    return min(_BUDGET * max(DEFAULT_TOLERANCE / tolerance, 1) ** 2, _LARGEST_BUDGET)


def _bias_bound(vols: Vols, noise_allowance: float = 0.0) -> Floats:
    bias = np.maximum(np.abs(vols.bias) - noise_allowance * vols.bias_errors, 0)
    # Where the coarsest grid gives no vol, nothing vouches for the correction.
    bias = np.where(np.isnan(bias), np.abs(vols.correction), bias)
    return np.asarray(_BIAS_MARGIN * bias + _CORRECTION_DOUBT * np.abs(vols.correction))


def error_reached(vols: Vols) -> Floats:
    """Return the 95% bound on each vol's distance from the continuous-time model's."""
    return _bias_bound(vols) + _NOISE_QUANTILE * vols.errors


def needs(vols: Vols, tolerance: float) -> tuple[Floats, Floats]:
    """Return the factor on the steps, and the samples, that each strike short of the mark needs."""
    with np.errstate(all="ignore"):
        # The remaining bias falls about as fast as 1 / steps.
        excess = _bias_bound(vols, noise_allowance=1.5) / (_BIAS_AIM * tolerance)
        factors = 2 ** np.ceil(np.log2(np.maximum(excess, 1)))
        room = tolerance - np.minimum(
            _bias_bound(vols, noise_allowance=1.0) / factors, _BIAS_LIMIT * tolerance
        )
        growth = np.maximum(
            (_NOISE_QUANTILE * vols.errors / room) ** 2, 1.5 * LEAST_SUPPORT / vols.support
        )
    resolved = vols.status == OK
    # Paths have done their part, and the bias alone stands in the way.
    factors[
        resolved & (_NOISE_QUANTILE * vols.errors <= (1 - _BIAS_LIMIT) * tolerance) & (factors == 1)
    ] = 2
    growth = np.where(resolved, growth, np.maximum(growth, 2))
    short = ~(resolved & (error_reached(vols) <= tolerance)) & np.isfinite(factors * growth)
    return factors[short], (vols.samples * growth)[short]


def next_sample_count(done: int, wanted: float) -> int:
    """Grow the sample in stages, as a small sample's estimate of what it needs is rough."""
    growth = min(max(1.1 * wanted / done, _LEAST_GROWTH), _MOST_GROWTH)
    return round_up(int(done * growth), 4_096)


def with_misses_marked(vols: Vols, tolerance: float) -> Vols:
    """Say in `status` which vols fall short of the tolerance, and by how much."""
    reached, status = error_reached(vols), vols.status.copy()
    for at in np.flatnonzero((status == OK) & ~(reached <= tolerance)):
        status[at] = (
            f"imprecise: within {reached[at] * 1e4:.3g} bp, as {tolerance * 1e4:g} bp is beyond "
            "the work budget; set paths and steps to spend more"
        )
    return replace(vols, status=status)


def price_to_tolerance(
    runner: Runner, model: RoughBergomi, expiries: Sequence[Expiry], tolerance: float
) -> list[Priced]:
    """Refine each maturity until every strike that its budget can reach is within tolerance."""
    scheme, sides = runner.engine.scheme, paths_per_sample(runner.engine)
    budgets = dict.fromkeys(expiries, work_budget(tolerance) / sides)
    waiting: dict[int, list[Expiry]] = defaultdict(list, {_FIRST_STEPS: list(expiries)})
    results: dict[Expiry, Priced] = {}
    while waiting:
        steps = min(waiting)
        group, samples = waiting.pop(steps), PILOT_SAMPLES
        tally = Tally(runner, model, group, steps, extrapolated_levels(model.hurst, ratio=4))
        while group:
            spent = (samples - tally.samples) * steps * step_cost(scheme, steps)
            tally.extend(group, samples)
            wishes = {}
            for expiry in group:
                budgets[expiry] -= spent
                results[expiry] = tally.read(expiry)
                factors, wanted = needs(results[expiry].vols, tolerance)
                grids, stay = steps * factors, factors == 1
                more = np.where(
                    stay,
                    np.maximum(1.1 * wanted, _LEAST_GROWTH * samples) - samples,
                    np.maximum(1.1 * wanted, PILOT_SAMPLES),
                )
                cost = more * grids * step_cost(scheme, grids)
                hopeful = (cost <= budgets[expiry]) & (grids <= most_steps(scheme))
                if (hopeful & ~stay).any():
                    waiting[steps * min(int(factors[hopeful].max()), 4)].append(expiry)
                elif hopeful.any():
                    wishes[expiry] = next_sample_count(samples, wanted[hopeful].max())
            group, samples = list(wishes), min(wishes.values(), default=0)
    return [
        replace(results[expiry], vols=with_misses_marked(results[expiry].vols, tolerance))
        for expiry in expiries
    ]
