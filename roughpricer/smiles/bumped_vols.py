"""Implied vols of many bumped models on common random numbers, for a Jacobian."""

from collections.abc import Callable, Sequence

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.engine.runner import Runner
from roughpricer.model.black import implied_vols
from roughpricer.model.dynamics import Scenario
from roughpricer.smiles.sums import OptionSums
from roughpricer.statistics.extrapolation import Levels


def scenario_vols(
    runner: Runner,
    scenarios: Sequence[Scenario],
    log_strikes: Floats,
    levels_at: Callable[[float], Levels],
    samples: int,
) -> Floats:
    """Return each scenario's vols at its row of strikes, or NaN where its price has none.

    `levels_at` gives the levels for a Hurst exponent, on which the Euler step's order depends.
    """
    # Scenarios with the same kernel are put side by side, as they can then share a convolution.
    keys = [(s.hurst, s.model.decay, s.kernel_maturity, s.model.rho) for s in scenarios]
    order = sorted(range(len(scenarios)), key=keys.__getitem__)
    ordered = [scenarios[at] for at in order]
    levels = {hurst: levels_at(hurst) for hurst in {scenario.hurst for scenario in scenarios}}
    shared = levels[ordered[0].hurst]
    found = OptionSums(runner, ordered, log_strikes[order], shared).extend(ordered, samples)
    prices = np.array([estimate.means[:-1] for estimate in found])[np.argsort(order)]

    weights = np.array([levels[s.hurst].weights for s in scenarios])[:, None, :]
    maturities = np.array([[scenario.maturity] for scenario in scenarios])
    if shared.of_prices:
        return implied_vols(np.vecdot(prices, weights), log_strikes, maturities)
    by_level = implied_vols(prices, log_strikes[..., None], maturities[..., None])
    return np.asarray(np.where(weights != 0, by_level * weights, 0).sum(axis=-1))
