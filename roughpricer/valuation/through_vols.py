"""Pricing Europeans as a smile, so that they are extrapolated and stopped in implied vol.

On the Euler step, implied vols extrapolate better than prices do.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer.contracts.terminal import European
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import MonteCarlo, is_unsized
from roughpricer.model import black
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.market import Market
from roughpricer.smiles.pricing import smile
from roughpricer.valuation.estimands import Estimand
from roughpricer.valuation.sums import Estimated


def goes_through_vols(estimand: Estimand, engine: MonteCarlo) -> bool:
    """Return whether this is a European's price that is to be read off a smile.

    It is if the only tolerance is in vol, or if fixed sizes are extrapolated. The other contracts
    of the call have no say.
    """
    if not (
        estimand.is_price and isinstance(estimand.contract, European) and estimand.contract.maturity
    ):
        return False
    if is_unsized(engine):
        return engine.vol_tolerance is not None and engine.price_tolerance is None
    return bool(engine.extrapolate)


def through_vols(
    runner: Runner, model: RoughBergomi, market: Market, estimands: Sequence[Estimand]
) -> dict[Estimand, Estimated]:
    """Price each maturity's options as one smile."""
    by_maturity: dict[float, dict[Estimand, Any]] = defaultdict(dict)
    for estimand in estimands:
        by_maturity[estimand.contract.maturity][estimand] = estimand.contract
    results = {}
    for maturity, options in by_maturity.items():
        strikes = [option.strike for option in options.values()]
        with check.collecting([]):  # each trade has had its own warnings
            found = smile(
                model,
                maturity,
                strikes=strikes,
                market=market,
                engine=runner.engine,
                progress=runner.progress.wanted,
            )
        vegas = black.vegas(found.log_strikes, found.implied_vols, maturity)
        biases = found.vol_bias * vegas * found.forward * market.discount(maturity)
        for at, (estimand, option) in enumerate(options.items()):
            row = slice(at, at + 1)
            values = found.calls if option.kind == "call" else found.puts
            bare = Estimated.exact(values[row], np.zeros(0))
            noise = {"errors": found.price_errors[row], "biases": biases[row, None]}
            vols = replace(bare.found, status=found.status[row], **noise)
            results[estimand] = replace(bare, found=vols, run=found.run)
    return results
