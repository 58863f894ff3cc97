"""Implied vols in many scenarios on common random numbers: the stuff of a Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.model.black import implied_vols
from roughpricer.montecarlo.blocks import Runner
from roughpricer.montecarlo.extrapolation import Levels
from roughpricer.montecarlo.options import OptionTally
from roughpricer.montecarlo.scenario import Scenario
from roughpricer.schemes.kernels import volterra_kernel


def bumped(scenario: Scenario, name: str, value: float) -> Scenario:
    """Return a scenario with a new hurst, eta, rho or decay. It may pass the users' bounds."""
    values = {"hurst": scenario.hurst, "eta": scenario.eta, "rho": scenario.rho}
    values |= {"decay": scenario.decay, name: value}
    kernel = scenario.kernel
    if name in ("hurst", "decay"):
        kernel = volterra_kernel(values["hurst"], values["decay"])
    return replace(scenario, kernel=kernel, eta=values["eta"], rho=values["rho"])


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
    # Neighbours share a convolution where they can.
    keys = [(s.hurst, s.decay, s.kernel_maturity, s.rho) for s in scenarios]
    order = sorted(range(len(scenarios)), key=keys.__getitem__)
    ordered = [scenarios[at] for at in order]
    levels = {hurst: levels_at(hurst) for hurst in {scenario.hurst for scenario in scenarios}}
    shared = levels[ordered[0].hurst]
    found = OptionTally(runner, ordered, log_strikes[order], shared).extend(ordered, samples)
    prices = np.array([estimate.means[:-1] for estimate in found])[np.argsort(order)]

    weights = np.array([levels[s.hurst].weights for s in scenarios])[:, None, :]
    maturities = np.array([[scenario.maturity] for scenario in scenarios])
    if shared.of_prices:
        return implied_vols(np.vecdot(prices, weights), log_strikes, maturities)
    by_level = implied_vols(prices, log_strikes[..., None], maturities[..., None])
    return np.asarray(np.where(weights != 0, by_level * weights, 0).sum(axis=-1))
