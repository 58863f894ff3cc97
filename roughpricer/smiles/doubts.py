"""The bias that a smile states, and its status where that is too unsure to state."""

from dataclasses import replace

import numpy as np

from roughpricer.engine.settings import MonteCarlo
from roughpricer.model.dynamics import Dynamics
from roughpricer.smiles.estimating import Expiry, Priced
from roughpricer.smiles.vols import Vols
from roughpricer.statistics.status import OK, too_few_steps

#: Of a vol. Where its bias is in more doubt than this, the grids are too coarse to tell it.
_MOST_DOUBT = 0.005
#: Standard errors of a bias that are put down to noise before it counts against a tolerance.
_BIAS_NOISE = 2.0


def with_doubts_stated(
    engine: MonteCarlo, model: Dynamics, expiry: Expiry, priced: Priced, tolerance: float | None
) -> Vols:
    """Add the bias that no grid shows, and say where more steps are needed."""
    vols = priced.found
    scheme = engine.scheme
    if tolerance or engine.extrapolate or scheme.extrapolates:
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
