"""The time-step bias that a smile states, and its status where the grids cannot tell that."""

from dataclasses import replace

import numpy as np

from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.dynamics import Dynamics
from roughpricer.smiles.estimating import Expiry, Priced
from roughpricer.smiles.vols import Vols
from roughpricer.statistics.status import OK, too_few_steps

#: If a vol's bias is uncertain by more than this share of the vol, its status says "too few steps".
_MOST_DOUBT = 0.005
#: A bias counts against a tolerance only beyond this many of its own standard errors.
_BIAS_NOISE = 2.0


def with_doubts_stated(
    engine: MonteCarlo, model: Dynamics, expiry: Expiry, priced: Priced, tolerance: float | None
) -> Vols:
    """Return the vols with a fuller bias, and a status wherever more steps are needed.

    Comparing grids misses any bias that they share. The scheme's `unseen_bias` allows for that.
    """
    vols = priced.found
    scheme = engine.scheme
    if tolerance or engine.extrapolate or scheme.extrapolates:
        # The spot is all but a function of the driver as |rho| nears 1. The side of the smile
        # that it can then hardly reach converges slowly, the more so the deeper the strike.
        depths = -np.sign(model.rho) * expiry.log_strikes / (vols.values * expiry.maturity**0.5)
        wings = model.rho**8 * np.clip(depths, 0, 2)
        unseen = scheme.unseen_bias(model.cell_variance(expiry.maturity, priced.steps), wings)
        vols = replace(vols, bias_doubts=vols.bias_doubts + unseen * vols.values)
    doubts = vols.bias_doubts
    if tolerance:
        is_unsure = np.abs(vols.stated_bias) - _BIAS_NOISE * vols.bias_errors[:, 0] > tolerance
        # The run has bounded the other vols by its tolerance, and they state no more than that.
        room = np.maximum(tolerance - 2 * vols.errors - np.abs(vols.bias), 0)
        doubts = np.minimum(doubts, room)
    else:
        is_unsure = doubts > np.maximum(_MOST_DOUBT * vols.values, vols.errors)
    status = vols.status.copy()
    for at in np.flatnonzero(is_unsure & (status == OK)):
        status[at] = too_few_steps(f"{abs(vols.stated_bias[at]) * 1e4:.3g} bp")
    # Where the status gives the bound, the best estimate says more.
    return replace(vols, bias_doubts=np.where(status == OK, doubts, 0), status=status)
