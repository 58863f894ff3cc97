"""Pricing the quotes afresh, to check and to report a fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roughpricer._arrays import Flags, Floats
from roughpricer.calibration.anchors import Anchors, padded
from roughpricer.calibration.targets import Target
from roughpricer.engine.runner import Runner
from roughpricer.engine.settings import fixed_samples, fixed_steps
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.black import upper_d
from roughpricer.model.curve import swap_vol
from roughpricer.schemes.averaged.levels import averaged_levels
from roughpricer.smiles.estimating import Expiry, price_at_fixed_sizes
from roughpricer.smiles.vols import Vols
from roughpricer.statistics.extrapolation import Levels
from roughpricer.statistics.status import OK

#: An unresolved node still beats an extrapolation, if its error is under this share of its vol.
_USABLE_ERROR = 0.1
#: Each expiry is priced at this many strikes, its nodes, and a spline joins them.
_MOST_NODES = 21
#: From this many expiries on, nodes are costly. They are then `_NODE_SPACING` apart in Black's d1.
_MANY_EXPIRIES = 16
_NODE_SPACING = 0.33
_LEAST_NODES = 9


@dataclass(frozen=True, eq=False)
class Repriced:
    """The model's vol at each quote, and how far it can be trusted."""

    vols: Floats
    errors: Floats
    resolved: Flags
    #: The root mean square of the time-step bias, less its noise.
    bias: float


def reprice(
    runner: Runner, model: RoughBergomi, targets: list[Target], *, may_anchor: bool
) -> Repriced:
    """Price a few strikes of each expiry at the engine's sizes, and interpolate.

    With `may_anchor`, only a few expiries get those sizes, and they correct a smaller run of all.
    """
    widest = max(np.ptp(upper_d(t.log_strikes, t.vols, t.maturity)) for t in targets)
    nodes = min(round(widest / _NODE_SPACING) + 1, _MOST_NODES)
    nodes = max(nodes, _MOST_NODES if len(targets) < _MANY_EXPIRIES else _LEAST_NODES)
    expiries = [Expiry(target.maturity, target.nodes(nodes)) for target in targets]
    anchored = _anchored(runner, model, targets, expiries) if may_anchor else None
    results = anchored or _vols(runner, model, expiries)
    vols = []
    errors = []
    resolved = []
    squares = []
    for target, expiry, priced_vols in zip(targets, expiries, results, strict=True):
        strikes = expiry.log_strikes
        ok = priced_vols.status == OK
        usable = ok | (priced_vols.errors < _USABLE_ERROR * priced_vols.values)
        if usable.any():
            smile = target.interpolate(strikes[usable], priced_vols.values[usable])
            vols.append(np.maximum(smile, priced_vols.values[usable].min() / 2))
        else:
            vols.append(np.full(len(target.vols), swap_vol(model.xi, target.maturity)))
        errors.append(
            np.interp(target.log_strikes, strikes, np.where(ok, priced_vols.errors, np.nan))
        )
        resolved.append(np.interp(target.log_strikes, strikes, ~ok) == 0)
        squares.append(
            (priced_vols.bias**2 - priced_vols.bias_errors[:, 0] ** 2)[
                ok & np.isfinite(priced_vols.bias)
            ]
        )
    excess = np.concatenate(squares)
    bias = float(np.sqrt(max(excess.mean(), 0))) if excess.size else 0.0
    return Repriced(np.concatenate(vols), np.concatenate(errors), np.concatenate(resolved), bias)


def _vols(
    runner: Runner, model: RoughBergomi, expiries: list[Expiry], levels: Levels | None = None
) -> list[Vols]:
    return [priced.found for priced in price_at_fixed_sizes(runner, model, expiries, levels)]


def _anchored(
    runner: Runner, model: RoughBergomi, targets: list[Target], expiries: list[Expiry]
) -> list[Vols] | None:
    """Return each expiry's vols, or None if the smaller run leaves any strike unresolved.

    An expiry between anchors keeps the smaller run's errors, and has no bias of its own.
    """
    engine = runner.engine
    steps = fixed_steps(runner.engine)
    # A grid that is neither of the search's, so that the check does not share their bias.
    small_steps = steps * 3 // 8
    smaller = runner.quietly(replace(engine, paths=fixed_samples(engine) // 2, steps=small_steps))
    anchors = Anchors(targets, padded([expiry.log_strikes for expiry in expiries]))
    chosen = [expiries[row] for row in anchors.rows]
    full, results = runner.both(
        partial(_vols, runner, model, chosen, averaged_levels(steps, 3)),
        partial(_vols, smaller, model, expiries, averaged_levels(fixed_steps(smaller.engine), 2)),
    )
    if any((found.status != OK).any() for found in results + full):
        return None
    small = padded([found.values for found in results])
    values = small * anchors.factors(
        small, padded([found.values for found in full], small.shape[1])
    )
    results = [
        replace(found, values=row[: len(found.values)], biases=np.nan * found.biases)
        for found, row in zip(results, values, strict=True)
    ]
    for row, found in zip(anchors.rows, full, strict=True):
        results[row] = found
    return results
