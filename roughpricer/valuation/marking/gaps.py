"""The gaps between marked prices and the model's: for a hedge's options, and at the money."""

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.marks.surface import Marks
from roughpricer.model import black
from roughpricer.model.dynamics import Dynamics
from roughpricer.valuation.marking.learning import LearntHedge
from roughpricer.valuation.marking.model_smiles import ModelSmiles, no_scatter

#: A gap at the money of up to this share of the vol is left to the hedge. A linear mark misses by
#: about half the square of the share, which here is 1 bp of vol.
_SMALL_GAP = 0.03
#: From this share, the model's vol is first shifted by the whole gap. Between the two, by a part.
_LARGE_GAP = 0.06


def level_shift(marks: Marks, smiles: ModelSmiles, maturity: float) -> float:
    """Return the shift of the model's vol that closes a large gap to the marks at the money."""
    smiles.prepare([], [maturity])
    at_the_money = np.zeros(1)
    marked = marks.read(maturity, at_the_money).vols.item()
    gap = marked - smiles.at(smiles.base, maturity, at_the_money).vols.item()
    return gap * float(np.interp(abs(gap) / marked, [_SMALL_GAP, _LARGE_GAP], [0, 1]))


def _swap_vols(model: Dynamics, dates: Floats) -> Floats:
    """Return the model's variance swap vol to each date."""
    return np.array([model.up_to(date - model.elapsed, 32).mean_vol for date in dates.tolist()])


def bumped_strips(marks: Marks, base: Dynamics, model: Dynamics, dates: Floats) -> Floats:
    """Return the marked price of each date's log contract, under a bump of the model.

    Its vol moves as far as the model's variance swap vol does.
    """
    before, after = _swap_vols(base, dates), _swap_vols(model, dates)
    vols = np.maximum(np.sqrt(marks.strips(dates) / dates) + after - before, before / 10)
    return np.asarray(vols**2 * (dates - model.elapsed))


def claim_gaps(
    marks: Marks, smiles: ModelSmiles, learnt: LearntHedge, model: Dynamics
) -> tuple[Floats, Floats]:
    """Return the marked price less the model's for each claim of a hedge, under a bump.

    The bump moves the marked vol as far as it moves the model's. The second result is the noise of
    those gaps, in the form of `ModelSmile.scatter`.
    """
    hedged = learnt.hedged
    times, logs = learnt.terms
    dates = hedged.dates.tolist()
    smiles.prepare([], dates)
    by_date = [
        smiles.at(smiles.base, *pair) for pair in zip(dates, np.log(hedged.strikes), strict=True)
    ]
    vols, scatter = map(np.concatenate, zip(*by_date, strict=True))
    swap_vols, bumped_swap_vols = (_swap_vols(each, hedged.dates) for each in (smiles.base, model))
    # The gap hardly depends on the level of the vol, so a variance swap's move stands for it.
    shifts = vols * np.repeat(bumped_swap_vols / swap_vols - 1, hedged.strikes.shape[1])
    left = times - model.elapsed
    marked = np.maximum(marks.read(times, logs).vols + shifts, vols / 10)
    gaps = black.otm_prices(logs, marked, left) - black.otm_prices(logs, vols + shifts, left)
    scatter = -black.vegas(logs, vols + shifts, left)[:, None, None] * scatter
    if not len(places := hedged.log_places):
        return gaps, scatter

    # In the model a log contract is worth the integral of xi, which needs no simulation.
    in_model = bumped_swap_vols**2 * (hedged.dates - model.elapsed)
    log_gaps = bumped_strips(marks, smiles.base, model, hedged.dates) - in_model
    return np.append(gaps, log_gaps[places]), np.concatenate([scatter, no_scatter(len(places))])
