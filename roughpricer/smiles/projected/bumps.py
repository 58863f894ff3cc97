"""The change in the projected scheme's prices under small bumps of the parameters and the curve.

This is the chain rule in two parts. The paths give pathwise derivatives of the prices in the arrays
of the plan. The plan is cheap and has no noise, so its own change is a finite difference.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats, Ints
from roughpricer.model.parameters import SHAPE
from roughpricer.schemes.projected.plan import (
    VARYING_CONSTANTS,
    OptionSums,
    ProjectedPlan,
    SmileBatch,
)
from roughpricer.schemes.projected.planning import projected_plans
from roughpricer.smiles.projected.sampler import LevelSums, Sampler

#: The order of a Jacobian's first columns. Only the first two move the kernel.
JACOBIAN_ORDER = ("hurst", "decay", "eta", "rho")
#: The bump, as a share of a parameter's natural size. Plans are smooth and in float64, so a
#: derivative's relative error is about this share.
_BUMP = 1e-6


class Bumps(NamedTuple):
    """Copies of smiles that each have one input bumped, for all of a Jacobian's entries at once.

    A copy is of the smile in `rows`, and has the input in `columns` moved by `sizes`.
    """

    smiles: SmileBatch
    rows: Ints
    columns: Ints
    sizes: Floats
    moving: int  # how many of the leading columns move the kernel


def bumps_of(smiles: SmileBatch, names: Sequence[str], curve_changes: Floats) -> Bumps:
    """Return a bump for each smile and column, but none for a piece of the curve past its end."""
    is_wanted = np.pad(curve_changes.any(axis=-1), ((0, 0), (len(names), 0)), constant_values=True)
    columns, rows = np.nonzero(is_wanted.T)
    bumped = smiles[rows]
    sizes = np.empty(len(rows))
    for column, name in enumerate(names):
        values = getattr(bumped, name)
        mine = columns == column
        sizes[mine] = _BUMP * np.asarray(SHAPE[name].size(values[mine], bumped.maturity[mine]))
        sizes[mine & (values + sizes > SHAPE[name].domain[1])] *= -1
        values[mine] += sizes[mine]
    mine = columns >= len(names)
    changes = curve_changes[rows[mine], columns[mine] - len(names)]
    sizes[mine] = _BUMP * (bumped.cell_variances[mine] * (changes > 0)).sum(-1) / changes.sum(-1)
    bumped.cell_variances[mine] += sizes[mine, None] * changes
    return Bumps(bumped, rows, columns, sizes, len(set(names) & set(JACOBIAN_ORDER[:2])))


def _with_directions(plan: ProjectedPlan, bumped: ProjectedPlan, bumps: Bumps) -> ProjectedPlan:
    """Return a plan that also asks for derivatives along the kernel's change under each bump."""
    directions = np.zeros((len(plan.drift), bumps.moving, plan.cells))
    rows, columns = (part[bumps.columns < bumps.moving] for part in (bumps.rows, bumps.columns))
    directions[rows, columns] = bumped.past_weights[: len(rows)] - plan.past_weights[rows]
    return replace(plan, directions=directions)


def _route_gains(
    plan: ProjectedPlan, bumped: ProjectedPlan, sums: OptionSums, bumps: Bumps
) -> Floats:
    """Return the change of one route's sums under each bump, with any link's tables held."""
    rows = bumps.rows
    is_moving = bumps.columns < bumps.moving
    constants = (bumped.constants - plan.constants[rows])[..., :VARYING_CONSTANTS]
    gaps = bumped.route_gaps - plan.route_gaps[rows]
    in_gaps = sums.in_route_gaps[rows]
    gains: Floats = np.vecdot(sums.in_constants[rows], constants)
    gains += np.vecdot(sums.in_centres[rows], bumped.centres - plan.centres[rows])
    gains += np.vecdot(sums.in_drift[rows], bumped.drift - plan.drift[rows])
    gains += np.vecdot(in_gaps, gaps.reshape(in_gaps.shape))
    gains[is_moving] += sums.in_directions[rows[is_moving], :, bumps.columns[is_moving]]
    return gains


def _linear_changes(
    plan: ProjectedPlan, bumped: ProjectedPlan, sums: LevelSums, bumps: Bumps
) -> Floats:
    """Return the change of each log price under each bump, from its derivatives in the plan."""
    routes = zip(plan.routes(), bumped.routes(), sums.routes, strict=True)
    gains = np.sum([_route_gains(*route, bumps) for route in routes], axis=0)
    if plan.tables is not None and bumped.tables is not None:
        for smile, tables in enumerate(plan.tables):
            mine = bumps.rows == smile
            changes = (bumped.tables[mine] - tables).reshape(-1, tables.size)
            gains[mine] += changes @ sum(route.in_tables[smile].T for route in sums.routes)
    changes = gains / sums.by_scrambling.sum(axis=-1)[bumps.rows]
    return np.where(sums.is_reached[bumps.rows], changes, 0)


def sums_and_changes(
    sampler: Sampler, plans: list[ProjectedPlan], bumps: Bumps
) -> tuple[list[LevelSums], Floats, Floats]:
    """Return `Sampler.sums`, and the change of each level's log prices under each bump.

    The paths give the derivatives in the plan's arrays, and only the plan is bumped. So the cost
    hardly grows with the parameters.
    """
    if not len(bumps.rows):
        return *sampler.sums(plans), np.zeros((len(plans), 0, 1))
    bumped = projected_plans(bumps.smiles)
    sums, weights = sampler.sums(list(map(partial(_with_directions, bumps=bumps), plans, bumped)))
    changes = map(partial(_linear_changes, bumps=bumps), plans, bumped, sums)
    return sums, weights, np.array(list(changes))
