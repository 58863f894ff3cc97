"""Implied vols of a batch of smiles by the projected scheme, with their errors and derivatives."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats, Ints, power_of_two_below, round_up
from roughpricer._parallel import Pieces, one_blas_thread
from roughpricer.backends.selection import get_backend
from roughpricer.engine.settings import MonteCarlo, Unchosen
from roughpricer.model import black
from roughpricer.model.parameters import SHAPE
from roughpricer.numerics.lookup import NODES
from roughpricer.numerics.sobol import MAX_SAMPLES, SCRAMBLINGS
from roughpricer.schemes.averaged.scheme import Averaged
from roughpricer.schemes.device import Backend
from roughpricer.schemes.projected.plan import (
    VARYING_CONSTANTS,
    OptionSums,
    ProjectedPlan,
    SmileBatch,
)
from roughpricer.schemes.projected.planning import projected_plans
from roughpricer.schemes.projected.sampling import STRIDE, drawn

#: The order of a Jacobian's first columns. Only the first two move the kernel.
JACOBIAN_ORDER = ("hurst", "decay", "eta", "rho")
#: Of a parameter's natural size. Plans are smooth in float64, so the error is about this share.
_BUMP = 1e-6
USUAL_PATHS, USUAL_STEPS = 8_192, 64
#: The coarse grid needs a multiple of four cells.
_STEPS_UNIT, _MOST_STEPS = 4 * STRIDE, 2_048
#: A task's plans hold about so many numbers, and it takes at most so many steps of one option.
_TASK_VALUES, _TASK_WORK = 2**22, 2**31
#: So many options' steps cost as much as one of a smile by the other schemes.
_OPTIONS_PER_STEP = 16
#: Of a vol. Over the box of docs/surfaces.md, extrapolation changes it by under half of this.
_MOST_CORRECTION = 0.1
#: The decay over one cell. Beyond this, neither grid follows the kernel, and they agree in vain.
_MOST_FADING = 2.0
#: The increments that are held at once.
_MOST_INCREMENTS = 2**21
#: Relative errors of a price. Above the first, few paths carry it and the error is a guess; that
#: matters unless the vol hardly depends on the price. Above the second, one path carries it.
_FEW_PATHS, _ONE_PATH = 0.8, 0.98
_NEGLIGIBLE_VOL_ERROR = 0.005
#: In units of the guess at the price. A sum above the second has overflowed. The first stands for
#: a strike that no path reaches: an optimiser can step back from a rough vol, but not from a NaN.
_LEAST_SUM, _LARGEST_SUM = 1e-200, 1e200
_drawing = threading.Lock()


def with_projected_sizes(engine: MonteCarlo) -> MonteCarlo:
    """Return a user's engine with the sizes that will run, if it asks for nothing else."""
    refused = {
        "vol_tolerance": engine.vol_tolerance is not None,
        "price_tolerance": engine.price_tolerance is not None,
        "extrapolate": engine.extrapolate is False,
        "estimator": engine.estimator == "plain",
        "scheme": not isinstance(engine.scheme, Unchosen | Averaged),
    }
    for name in filter(refused.get, refused):
        raise check.InputError(
            f"{name} = {getattr(engine, name)} does not apply to implied_vols, which runs its own "
            "scheme at fixed sizes; leave it out and set paths and steps, or use surface"
        )
    paths = check.whole("paths", engine.paths or USUAL_PATHS, 1, MAX_SAMPLES)
    steps = check.whole("steps", engine.steps or USUAL_STEPS, 1, _MOST_STEPS)
    return replace(engine, paths=round_up(paths, SCRAMBLINGS), steps=round_up(steps, _STEPS_UNIT))


def smiles_at_once(engine: MonteCarlo, strikes: int, columns: int, *, is_linked: bool) -> int:
    """Return how many smiles make a task, with a Jacobian of so many columns."""
    assert engine.paths and engine.steps
    values = engine.steps * (6 * strikes + engine.steps + is_linked * 12 * NODES) * (1 + columns)
    return max(
        min(_TASK_VALUES // values, _TASK_WORK // (engine.paths * engine.steps * strikes)), 1
    )


class Sampler(NamedTuple):
    """Where the paths run, and which they are."""

    backend: Backend
    seed: int
    paths: int

    @classmethod
    def of(cls, engine: MonteCarlo, options: int) -> Self:
        """Return that of an engine `with_projected_sizes`, for a job of so many options."""
        assert engine.paths and engine.steps
        work = options * engine.paths * engine.steps / _OPTIONS_PER_STEP
        return cls(
            get_backend(engine.backend, work, "projected", "float64"), engine.seed, engine.paths
        )

    def sums(self, plans: Sequence[ProjectedPlan]) -> tuple[list[OptionSums], Floats]:
        """Return each level's sums, and those of the paths' weights in each scrambling."""
        steps, weights = plans[0].cells, np.zeros(SCRAMBLINGS)
        totals = [np.zeros((*plan.drift.shape[:2], sum(plan.sizes))) for plan in plans]
        for samples in Pieces(range(self.paths), power_of_two_below(_MOST_INCREMENTS / steps)):
            with _drawing:
                draw = drawn(self.backend, self.seed, steps, samples)
            weights += draw.weights
            for total, plan, points in zip(totals, plans, draw.levels, strict=True):
                total += self.backend.projected_sums(plan, points)
        for total in totals:
            is_unreached = total[..., :SCRAMBLINGS].sum(axis=-1) < _LEAST_SUM
            total[is_unreached] = _LEAST_SUM * (np.arange(total.shape[-1]) == 0)
        return [plan.split(total) for plan, total in zip(plans, totals, strict=True)], weights


class ProjectedVols(NamedTuple):
    """Arrays of shape (smiles, strikes). A vol is NaN where no vol gives the estimated price."""

    vols: Floats
    errors: Floats
    correction: Floats  # what extrapolation changed
    is_scarce: Flags  # too few paths carry the price for its error to be trusted
    is_coarse: Flags  # the steps are too few for extrapolation to be trusted
    jacobian: Floats  # with a last axis of the parameters, and then of the curve's changes

    @property
    def stated_errors(self) -> Floats:
        """The standard errors, or infinity where they do not tell how far out a vol may be."""
        errors = np.where(self.is_scarce | self.is_coarse, np.inf, self.errors)
        return np.where(np.isnan(self.vols), np.nan, errors)

    def faults(self) -> dict[str, Flags]:
        """Return which vols are missing or further out than their errors say, for each reason."""
        is_missing = np.isnan(self.vols)
        return {
            "no vol gives the estimated price; use more paths or a nearer strike": is_missing,
            "too few paths carry the price to tell its error; use more paths or a nearer strike": (
                self.is_scarce & ~is_missing
            ),
            "the grid is too coarse to tell the bias; use more steps": self.is_coarse,
        }


class _Bumps(NamedTuple):
    """Smiles with one parameter moved a little, for all the entries of a Jacobian at once."""

    smiles: SmileBatch
    rows: Ints
    columns: Ints
    sizes: Floats
    moving: int  # how many of the leading columns move the kernel


def _bumps(smiles: SmileBatch, names: Sequence[str], curve_changes: Floats) -> _Bumps:
    is_wanted = np.pad(curve_changes.any(axis=-1), ((0, 0), (len(names), 0)), constant_values=True)
    columns, rows = np.nonzero(is_wanted.T)
    bumped, sizes = smiles[rows], np.empty(len(rows))
    for column, name in enumerate(names):
        values, mine = getattr(bumped, name), columns == column
        sizes[mine] = _BUMP * np.asarray(SHAPE[name].size(values[mine], bumped.maturity[mine]))
        sizes[mine & (values + sizes > SHAPE[name].domain[1])] *= -1
        values[mine] += sizes[mine]
    mine = columns >= len(names)
    changes = curve_changes[rows[mine], columns[mine] - len(names)]
    sizes[mine] = _BUMP * (bumped.cell_variances[mine] * (changes > 0)).sum(-1) / changes.sum(-1)
    bumped.cell_variances[mine] += sizes[mine, None] * changes
    return _Bumps(bumped, rows, columns, sizes, len(set(names) & set(JACOBIAN_ORDER[:2])))


def _log_sums(plan: ProjectedPlan, sums: OptionSums) -> Floats:
    """Return the log of the sum of each option's values."""
    totals = sums.by_scrambling.sum(axis=-1)
    return np.where(totals < _LARGEST_SUM, np.log(totals) + plan.option.log_unit, np.nan)


def _with_directions(plan: ProjectedPlan, bumped: ProjectedPlan, bumps: _Bumps) -> ProjectedPlan:
    """Ask for derivatives, also along the changes of the weights under the leading bumps."""
    directions = np.zeros((len(plan.drift), bumps.moving, plan.cells))
    rows, columns = (part[bumps.columns < bumps.moving] for part in (bumps.rows, bumps.columns))
    directions[rows, columns] = bumped.past_weights[: len(rows)] - plan.past_weights[rows]
    return replace(plan, directions=directions)


def _linear_changes(
    plan: ProjectedPlan, bumped: ProjectedPlan, sums: OptionSums, bumps: _Bumps
) -> Floats:
    """Return the change of each log price under each bump, from its derivatives in the plan."""
    rows, is_moving = bumps.rows, bumps.columns < bumps.moving
    constants = (bumped.constants - plan.constants[rows])[..., :VARYING_CONSTANTS]
    gains = np.vecdot(sums.in_constants[rows], constants)
    gains += np.vecdot(sums.in_centres[rows], bumped.centres - plan.centres[rows])
    gains += np.vecdot(sums.in_drift[rows], bumped.drift - plan.drift[rows])
    gains[is_moving] += sums.in_directions[rows[is_moving], :, bumps.columns[is_moving]]
    return np.asarray(gains / sums.by_scrambling.sum(axis=-1)[rows])


def _simulated(
    sampler: Sampler, plans: list[ProjectedPlan], bumps: _Bumps
) -> tuple[list[OptionSums], Floats, Floats]:
    """Return `Sampler.sums`, and the change of each level's log prices under each bump.

    The paths give the derivatives in the plan's arrays, and only the plan is bumped. So the cost
    hardly grows with the parameters. A link's tables have too many entries, and its bumps are run.
    """
    if not len(bumps.rows):
        return *sampler.sums(plans), np.zeros((len(plans), 0, 1))
    bumped = projected_plans(bumps.smiles)
    if bumps.smiles.link is None:
        sums, weights = sampler.sums(
            list(map(partial(_with_directions, bumps=bumps), plans, bumped))
        )
        changes = map(partial(_linear_changes, bumps=bumps), plans, bumped, sums)
        return sums, weights, np.array(list(changes))
    (sums, weights), (bumped_sums, _) = sampler.sums(plans), sampler.sums(bumped)
    before, after = (list(map(_log_sums, *run)) for run in ((plans, sums), (bumped, bumped_sums)))
    return sums, weights, np.array(after) - np.array(before)[:, bumps.rows]


def _extrapolation(hurst: Floats) -> Floats:
    """Return the multiple of the gap between the two grids' vols that is added to the fine one's.

    The order is that which left the least bias over the box of docs/surfaces.md.
    """
    return np.asarray(1 / (STRIDE ** (0.38 + 1.8 * hurst[:, None]) - 1))


@one_blas_thread
@np.errstate(all="ignore")
def projected_vols(
    sampler: Sampler,
    smiles: SmileBatch,
    names: Sequence[str] = (),
    curve_changes: Floats | None = None,
) -> ProjectedVols:
    """Price smiles on two grids of the same paths, and extrapolate their vols.

    The Jacobian is in the parameters that are named, in `JACOBIAN_ORDER`, and then along
    `curve_changes`. Those are changes of the cells' variances, with shape (smiles, changes, cells),
    none of them negative.
    """
    if curve_changes is None:
        curve_changes = smiles.cell_variances[:, None][:, :0]
    plans, bumps = projected_plans(smiles), _bumps(smiles, names, curve_changes)
    sums, weights, changes = _simulated(sampler, plans, bumps)

    # From here on, the first axis holds the fine grid and the coarse one.
    log_prices = np.array(list(map(_log_sums, plans, sums))) - np.log(weights.sum())
    maturity = smiles.maturity[:, None]
    vols = black.vols_of_log_prices(log_prices, smiles.log_strikes, maturity)
    multiple, gap = _extrapolation(smiles.hurst), vols[0] - vols[1]
    slopes = black.slopes_in_log_price(smiles.log_strikes, vols, maturity)
    slopes *= np.array([1 + multiple, -multiple])
    prices = np.array([level.by_scrambling for level in sums])
    misses = prices / prices.mean(axis=-1, keepdims=True) - weights / weights.mean()
    error_scale = (SCRAMBLINGS * (SCRAMBLINGS - 1)) ** -0.5
    errors = np.linalg.norm((slopes[..., None] * misses).sum(axis=0), axis=-1) * error_scale
    price_errors = np.linalg.norm(misses[0], axis=-1) * error_scale
    is_scarce = (price_errors > _FEW_PATHS) & (errors > _NEGLIGIBLE_VOL_ERROR * vols[0])
    is_scarce |= (price_errors > _ONE_PATH) | plans[0].leaves_tables

    rows = bumps.rows
    gains = (slopes[:, rows] * changes).sum(axis=0)
    gains += (_extrapolation(bumps.smiles.hurst) - multiple[rows]) * gap[rows]
    jacobian = np.zeros((*gap.shape, len(names) + curve_changes.shape[1]))
    jacobian[rows, :, bumps.columns] = gains / bumps.sizes[:, None]
    correction = multiple * gap
    found = np.where(vols[0] + correction > 0, vols[0] + correction, np.nan)
    is_coarse = np.abs(correction) > _MOST_CORRECTION * found + 3 * errors
    is_coarse |= smiles.decay[:, None] * maturity > _MOST_FADING * plans[0].cells
    return ProjectedVols(found, errors, correction, is_scarce, is_coarse, jacobian)
