"""Pricing the quotes afresh, to check and to report a fit."""

from dataclasses import dataclass

import numpy as np

from roughpricer._arrays import Flags, Floats
from roughpricer.calibration.targets import Target
from roughpricer.engine.runner import Runner
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.black import upper_d
from roughpricer.model.curve import swap_vol
from roughpricer.smiles.estimating import Expiry, price_at_fixed_sizes
from roughpricer.statistics.status import OK

#: An unresolved node still beats an extrapolation, if its error is under this share of its vol.
_USABLE_ERROR = 0.1
#: Where many expiries make strikes dear, they are this far apart in Black's d1.
_NODE_SPACING, _LEAST_NODES, _MOST_NODES, _MANY_EXPIRIES = 0.33, 9, 21, 16


@dataclass(frozen=True, eq=False)
class Repriced:
    """The model's vol at each quote, and how far it can be trusted."""

    vols: Floats
    errors: Floats
    resolved: Flags
    #: The root mean square of the time-step bias, less its noise.
    bias: float


def reprice(runner: Runner, model: RoughBergomi, targets: list[Target]) -> Repriced:
    """Price a few strikes of each expiry at the engine's sizes, and interpolate."""
    widest = max(np.ptp(upper_d(t.log_strikes, t.vols, t.maturity)) for t in targets)
    nodes = min(round(widest / _NODE_SPACING) + 1, _MOST_NODES)
    nodes = max(nodes, _MOST_NODES if len(targets) < _MANY_EXPIRIES else _LEAST_NODES)
    expiries = [Expiry(target.maturity, target.nodes(nodes)) for target in targets]
    results = [priced.found for priced in price_at_fixed_sizes(runner, model, expiries)]
    vols, errors, resolved, squares = [], [], [], []
    for target, expiry, found in zip(targets, expiries, results, strict=True):
        strikes, ok = expiry.log_strikes, found.status == OK
        usable = ok | (found.errors < _USABLE_ERROR * found.values)
        if usable.any():
            smile = target.interpolate(strikes[usable], found.values[usable])
            vols.append(np.maximum(smile, found.values[usable].min() / 2))
        else:
            vols.append(np.full(len(target.vols), swap_vol(model.xi, target.maturity)))
        errors.append(np.interp(target.log_strikes, strikes, np.where(ok, found.errors, np.nan)))
        resolved.append(np.interp(target.log_strikes, strikes, ~ok) == 0)
        squares.append((found.bias**2 - found.bias_errors[:, 0] ** 2)[ok & np.isfinite(found.bias)])
    excess = np.concatenate(squares)
    bias = float(np.sqrt(max(excess.mean(), 0))) if excess.size else 0.0
    return Repriced(np.concatenate(vols), np.concatenate(errors), np.concatenate(resolved), bias)
