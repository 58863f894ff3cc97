"""Pricing again the far strikes that too few of a smile's own paths reached.

They go to the projected scheme, whose importance sampling leads paths to each strike.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats, Ints, power_of_two_below, round_up
from roughpricer.engine.settings import DEFAULT_PATHS, DEFAULT_TOLERANCE, MonteCarlo, fixed_steps
from roughpricer.model.curve import piece_ends, piece_overlaps
from roughpricer.model.dynamics import Dynamics
from roughpricer.model.parameters import CORE, extensions_in_use
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.projected.plan import SmileBatch
from roughpricer.smiles.estimating import Expiry
from roughpricer.smiles.projected.bumps import JACOBIAN_ORDER
from roughpricer.smiles.projected.sampler import USUAL_PATHS, USUAL_STEPS, Sampler
from roughpricer.smiles.projected.vols import ProjectedVols, projected_vols
from roughpricer.smiles.vols import Vols
from roughpricer.statistics.status import OK, UNRESOLVED, beyond_budget, too_few_steps

_POLICY = Averaged.policy
#: Each far strike has paths of its own, so its sizes are capped at four times the usual ones.
#: Only a tolerance may ask for more paths.
_MOST_PATHS = 2**15
_MOST_STEPS = 256
#: The rough cost of a step of these paths, in the time steps that a tolerance's budget counts.
_STEP_COST = 8
#: Giving `smile` sizes would hand the strike back to a scheme whose bias there is far larger.
_REMEDY = "give implied_vols more paths and steps"


class FarSlopes(NamedTuple):
    """Which of a smile's vols are the projected scheme's, and their rows of the Jacobian."""

    places: Ints
    jacobian: Floats


def _priced(
    engine: MonteCarlo, model: Dynamics, expiry: Expiry, sizes: tuple[int, int], jacobian: bool
) -> ProjectedVols:
    """Price one expiry's strikes by the projected scheme, with `sizes` as (paths, steps)."""
    (paths, steps) = sizes
    strikes = expiry.log_strikes
    smiles = SmileBatch(
        maturity=np.array([expiry.maturity]),
        cell_variances=model.up_to(expiry.maturity, steps).cell_variances[None],
        log_strikes=strikes[None],
        link=model.link,
        **{name: np.array([getattr(model, name)]) for name in JACOBIAN_ORDER},
    )
    # An executor's backend may be one that this machine lacks.
    backend = engine.backend if engine.executor is None else "auto"
    sized = MonteCarlo(paths=paths, steps=steps, seed=engine.seed, backend=backend)
    sampler = Sampler.of(sized, len(strikes))
    if not jacobian:
        return projected_vols(sampler, smiles)
    knots = piece_ends(model.xi)
    overlaps = piece_overlaps(knots, expiry.maturity * np.linspace(0, 1, steps + 1))
    found = projected_vols(sampler, smiles, JACOBIAN_ORDER, overlaps.T[None])
    columns = {name: [at] for at, name in enumerate(JACOBIAN_ORDER)}
    columns["xi"] = [len(JACOBIAN_ORDER) + piece for piece in range(len(knots))]
    order = [column for name in CORE for column in columns[name]]
    return found._replace(jacobian=found.jacobian[..., order])


def _first_sizes(engine: MonteCarlo, tolerance: float | None) -> tuple[int, int]:
    if tolerance:
        return USUAL_PATHS, USUAL_STEPS
    paths = np.clip(power_of_two_below(engine.paths or DEFAULT_PATHS), USUAL_PATHS, _MOST_PATHS)
    steps = np.clip(round_up(fixed_steps(engine) // 4, USUAL_STEPS), USUAL_STEPS, _MOST_STEPS)
    return int(paths), int(steps)


def _bounds(found: ProjectedVols) -> tuple[Floats, Floats]:
    """Return the bias and the noise in each vol's 95% bound, or NaN where there is none."""
    noise = np.where(found.is_scarce, np.nan, _POLICY.noise_quantile * found.errors)
    return np.abs(found.bias[0]), noise[0]


def _second_sizes(first: ProjectedVols, tolerance: float) -> tuple[int, int] | None:
    """Return sizes that should reach the tolerance, or come nearest within its budget."""
    bias, noise = _bounds(first)
    if not (is_short := bias + noise > tolerance).any():
        return None
    steps = _MOST_STEPS if bias[is_short].max() > tolerance / 2 else USUAL_STEPS
    needed = USUAL_PATHS * (2 * noise[is_short].max() / tolerance) ** 2
    most = _POLICY.budget(tolerance / DEFAULT_TOLERANCE) / (_STEP_COST * steps)
    return power_of_two_below(min(2 * max(needed, USUAL_PATHS), most)), steps


def with_far_strikes(
    engine: MonteCarlo,
    model: Dynamics,
    expiry: Expiry,
    vols: Vols,
    tolerance: float | None,
    *,
    jacobian: bool,
) -> tuple[Vols, FarSlopes | None]:
    """Return the vols with the unresolved strikes priced again, and those strikes' slopes.

    Under a tolerance, so are the strikes that missed it. A new vol is kept only if its bound on the
    error is the smaller.
    """
    is_unresolved = np.array([status.startswith(UNRESOLVED) for status in vols.status])
    places = np.flatnonzero(vols.status != OK if tolerance else is_unresolved)
    # The projected scheme would price a model without its extensions.
    if not len(places) or extensions_in_use(model):
        return vols, None
    wanted = replace(expiry, log_strikes=expiry.log_strikes[places])
    found = _priced(engine, model, wanted, _first_sizes(engine, tolerance), jacobian)
    if tolerance and (sizes := _second_sizes(found, tolerance)):
        found = _priced(engine, model, wanted, sizes, jacobian)

    bias, noise = _bounds(found)
    before = np.where(is_unresolved, np.inf, _POLICY.error_reached(vols))[places]
    is_better = bias + noise < np.maximum(before, tolerance or 0)
    is_better &= is_unresolved[places] | ~found.is_coarse[0]  # whose bound may be too small
    status = np.full(len(places), OK, dtype=object)
    for at in range(len(places)):
        if found.is_coarse[0, at]:
            status[at] = too_few_steps(f"{bias[at] * 1e4:.3g} bp")
        elif tolerance and bias[at] + noise[at] > tolerance:
            reached = f"{(bias[at] + noise[at]) * 1e4:.3g} bp"
            status[at] = beyond_budget(reached, f"{tolerance * 1e4:.3g} bp", _REMEDY)

    changes = {
        "values": found.vols[0],
        "errors": found.errors[0],
        "biases": found.bias.T,
        "bias_doubts": np.zeros(len(places)),
        "status": status,
    }
    arrays = {name: getattr(vols, name).copy() for name in changes}
    for name, array in arrays.items():
        array[places[is_better]] = changes[name][is_better]
    return replace(vols, **arrays), FarSlopes(places[is_better], found.jacobian[0, is_better])
