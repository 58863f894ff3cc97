"""Marking futures and options on the VIX.

The model's VIX is scaled, so that its mean is the quoted future. An option then gets the gap
between the quoted vol and the model's at its moneyness. Both are linear between the quoted
expiries, and are held under every bump.
"""

from functools import partial

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.contracts.hedges import OnVix, VixOption
from roughpricer.engine.runner import Runner
from roughpricer.marks.vix import VixMarks
from roughpricer.model import black
from roughpricer.model.dynamics import Dynamics
from roughpricer.valuation.pathless import vix_distribution

#: A floor on the marked vol, which keeps Black's formula defined.
_LEAST_VOL = 1e-3


def _otm_price(levels: Floats, chances: Floats, log_strike: float) -> Floats:
    """Return the model's price of an out-of-the-money VIX option, per unit of the future."""
    gains = levels / (levels @ chances) - np.exp(log_strike)
    return np.array([np.maximum(black.otm_sign(np.array(log_strike)) * gains, 0) @ chances])


def _model_vol(levels: Floats, chances: Floats, log_strike: float, maturity: float) -> float:
    """Return a VIX option's implied vol in the model, or 0 at a strike that it cannot reach."""
    price = _otm_price(levels, chances, log_strike)
    return float(np.nan_to_num(black.implied_vols(price, np.array([log_strike]), maturity))[0])


def marked_on_vix(contract: OnVix, marks: VixMarks, model: Dynamics, runner: Runner) -> OnVix:
    """Return a live VIX trade with the scale and the mark that bring it to the quotes."""
    distribution = partial(vix_distribution, runner, model)
    maturity = contract.maturity
    scale = 0.0
    neighbours = list(marks.around(contract.maturity))
    for weight, future, smile in neighbours:
        levels, chances = distribution(smile["maturity"][0])
        scale += weight * future / float(levels @ chances)
    if not isinstance(contract, VixOption):
        return contract._with(_scale=scale)

    levels, chances = distribution(maturity)
    future = scale * float(levels @ chances)
    log_strike = float(np.log(contract.strike / future))
    vol = model_vol = _model_vol(levels, chances, log_strike, maturity)
    for weight, _, smile in neighbours:
        time = smile["maturity"][0]
        logs = smile["log_strike"]
        nearest = float(np.clip(log_strike, logs[0], logs[-1]))
        quoted = float(np.interp(nearest, logs, smile["vol"]))
        vol += weight * (quoted - _model_vol(*distribution(time), nearest, time))
    vols = np.maximum([vol, model_vol], _LEAST_VOL)
    marked = black.otm_prices(np.array([log_strike]), vols[0], maturity)
    mark = future * (marked - _otm_price(levels, chances, log_strike)).item()
    thetas = -future * black.vegas(np.full(2, log_strike), vols, maturity) * vols / (2 * maturity)
    return contract._with(_scale=scale, _mark=mark, _mark_theta=float(thetas[0] - thetas[1]))
