"""Building the marked surface, which passes through the quotes and is free of arbitrage.

It starts from the model's own smiles, as quantile functions. A smooth *gap*, a spline for each
expiry, is added to them and fitted to the quotes by penalised least squares. Where that falls short
of the quotes, finer splines are added in turn. `docs/marks.md` has the method.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._parallel import one_blas_thread
from roughpricer.calibration.mark_targets import MarkTargets, sound_maturities
from roughpricer.marks.fitting import Prior, fitted, roughness_of
from roughpricer.marks.splines import COARSE, TERMS, Family
from roughpricer.marks.surface import Marks, Reading, has_spread
from roughpricer.model.bergomi import MAX_MATURITY, RoughBergomi
from roughpricer.model.curve import cell_variances
from roughpricer.smiles.model_quantiles import model_coefficients

#: The surface goes on past the last expiry, at these multiples of it.
_LATER = np.cumprod(np.linspace(1.3, 4, 12))
#: It ends at this total variance, which is 100 years at a vol of 20%.
_MOST_VARIANCE = 4.0
#: The least growth from one expiry to the next, as a share of the model's.
_LEAST_RISE = 0.03
#: The penalties on the differences of a gap's coefficients, of orders 0 to 3. They are in squared
#: half-spreads, as the misses are. Larger ones give a smoother density, and reach fewer quotes.
_GAP_ROUGHNESS = (0, 3, 30, 100)
#: The penalty on the gap's change from one expiry to the next.
_GAP_TIE = 3
#: In the tails the gap dies out. If it went on growing as it does among the last quotes, strikes
#: that nobody quotes would add half a vol point to a variance swap of a few days.
_TAIL_ROUGHNESS = (15, 3, 0.3, 1)
#: The penalties on each refinement. The first keeps it at 0 away from the quotes that need it.
_REFINEMENT_ROUGHNESS = (1, 3, 30, 100)
#: Round by round, those penalties are multiplied by these for the expiries that still fall short.
_STIFFNESSES = np.maximum(0.25 ** np.arange(16), 1e-3)
#: The other expiries get this multiple, so they hardly move, except to keep the calendar in order.
_HELD = 30.0
#: An expiry is short, or far short, if its quotes are missed by this many half-spreads in all.
_SHORT, _FAR_SHORT = 0.15, 20.0
#: A useful round leaves at most this share of such an excess. What shrinks more slowly is noise.
_PROGRESS, _FAR_PROGRESS = 0.8, 0.95
#: The excess miss that is left alone, for each quote with a spread. On SPX chains that is a few
#: quotes far in the wings, which would take as long again as all the rest.
_NEGLIGIBLE = 1.5e-3
#: Gauss-Newton steps for the first fit, and for each later one, which starts nearer its end.
_FIRST_STEPS = 7
_LATER_STEPS = 5


def _model_smiles(model: RoughBergomi, quoted: Floats, seed: int) -> tuple[Floats, Floats, Floats]:
    """Return the quoted maturities and some later ones, their total variances and their smiles."""
    later = np.unique(np.minimum(quoted[-1] * _LATER, MAX_MATURITY))
    times = np.append(quoted, later[later > quoted[-1]])
    variances = np.cumsum(cell_variances(model.xi, np.append(0.0, times)))
    count = max(int(np.searchsorted(variances, _MOST_VARIANCE)), len(quoted)) + 1
    while True:
        times = times[:count]
        variances = variances[:count]
        try:
            return times, variances, model_coefficients(model, times, variances, seed)
        except check.InputError:  # a link's variance may pass out of reach sooner
            if (count := len(times) - 1) < len(quoted):
                break
    # That can happen even among the quotes, which may go on past the expiries that were fitted.
    return times, variances, model_coefficients(model, times, variances, seed, any_link=True)


def _prior(centres: Floats, times: Floats, variances: Floats) -> Prior:
    """Return the penalties that keep the gap smooth, and alike from one expiry to the next."""
    ties = _GAP_TIE / np.maximum(np.diff(np.log(times)), 0.05)
    rises = _LEAST_RISE * np.diff(np.log(variances))[:, None] / 2
    return Prior(centres, roughness_of(TERMS, _GAP_ROUGHNESS, _TAIL_ROUGHNESS), ties, rises)


@one_blas_thread
def _surface_through(model: RoughBergomi, quotes: NDArray[Any], seed: int) -> Marks:
    """Return a surface through the quotes. It may still hold a trace of calendar arbitrage."""
    quoted = np.unique(quotes["maturity"])
    times, variances, centres = _model_smiles(model, quoted, seed)
    count = len(quoted)

    def read(family: Family, coefficients: Floats) -> Reading:
        trial = Marks(model.xi, quoted, family.quantiles(coefficients), quotes, family.grid)
        return trial.read(quotes["maturity"], quotes["log_strike"])

    family = COARSE
    targets = MarkTargets(quotes, read(family, centres[:count]).vols)
    prior = _prior(centres[:count], quoted, variances[:count])
    coefficients = fitted(family, prior.centres, targets.at_first(), prior, _FIRST_STEPS)
    aims = targets.given(read(family, coefficients).vols)
    coefficients = fitted(family, coefficients, aims, prior, _LATER_STEPS, within_spreads=True)

    before = np.full(count, np.inf)
    for number, stiffness in enumerate(_STIFFNESSES):
        reading = read(family, coefficients)
        excess_misses = targets.excess_misses(reading.vols)
        is_far = excess_misses > _FAR_SHORT
        is_gaining = excess_misses < np.where(is_far, _FAR_PROGRESS, _PROGRESS) * before
        is_short = is_gaining & (excess_misses > _SHORT)
        if not number:  # the coarse gap leaves a wave, even where spreads are wide enough for it
            is_short |= targets.have_sound_spreads
        elif excess_misses.sum() < _NEGLIGIBLE * has_spread(quotes).sum():
            break
        if not is_short.any():
            break
        is_short |= is_far  # all expiries share a step, so a hard one may have held up another
        before = np.where(is_short, excess_misses, 0)
        scores = targets.by_expiry(reading.scores)
        wanted = {at: scores[at] for at in np.flatnonzero(is_short).tolist()}
        # Most chains are reached on the standard grid, which every release can read.
        family = family.finer(coefficients, wanted, may_halve=number > 0)
        zeros = np.zeros(family.basis.shape[:2])
        roughness = roughness_of(len(zeros[0]), _REFINEMENT_ROUGHNESS)
        roughness = np.where(is_short, stiffness, _HELD)[:, None, None] * roughness
        # A density with two humps hardly widens between them, so the least rise yields to quotes.
        prior = Prior(zeros, roughness, 0 * prior.ties, prior.rises / 2)
        aims = targets.given(reading.vols)
        coefficients = fitted(family, zeros, aims, prior, _LATER_STEPS, within_spreads=True)

    # Past the quotes the model adds its own variance, so the gap's share of the total fades.
    fadings = variances[count - 1] / variances[count - 1 :]
    later = family.continued(coefficients, centres[count - 1 :], fadings)[1:]
    quantiles = np.vstack([family.quantiles(coefficients), later])
    return Marks(model.xi, times, quantiles, quotes, family.grid)


def build_marks(model: RoughBergomi, quotes: NDArray[Any], seed: int) -> Marks:
    """Return the surface through quotes, which are sorted by maturity and strike."""
    # A stale expiry takes no part, and then gets the blend of its neighbours.
    sound = _surface_through(
        model, quotes[np.isin(quotes["maturity"], sound_maturities(quotes))], seed
    )
    times = np.union1d(sound.maturities, quotes["maturity"])
    quantiles = sound.grid.in_calendar_order(sound.at(times))
    if len(quantiles) < len(times):
        end = times[len(quantiles) - 1]
        if end < quotes["maturity"][-1]:
            raise check.InputError(
                f"the quotes' calendar arbitrage after maturity {end:.4g} is too large to mend; "
                "check their dates"
            )
        check.warn(
            f"the marks end at {end:.3g} years, past which the model's tails are too heavy to "
            "keep free of arbitrage; price later maturities with its bare model"
        )
    return Marks(model.xi, times[: len(quantiles)], quantiles, quotes, sound.grid)
