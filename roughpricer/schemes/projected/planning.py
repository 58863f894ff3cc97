"""From a batch of smiles to the projected scheme's plans, on a fine grid and a coarse one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from roughpricer._arrays import Floats
from roughpricer.model.black import otm_sign
from roughpricer.numerics.lookup import FURTHEST
from roughpricer.schemes.projected.cells import GridProcess, grid_process
from roughpricer.schemes.projected.drift import Response, find_drift, route_starts
from roughpricer.schemes.projected.linked import LinkTables, matching_vol_of_vol
from roughpricer.schemes.projected.plan import (
    ROUTES,
    OptionConstants,
    ProjectedPlan,
    SmileBatch,
    convolution_matrices,
    lag_weights,
)
from roughpricer.schemes.projected.sampling import STRIDE

#: Puts give way to calls over about this many total vols, so that a smile has no jump at the money.
_BLEND_WIDTH = 0.3
#: The drift is sought for a variance this far from its mean towards its median, in logs.
_TOWARDS_MEDIAN = 0.4
#: Keeps the orthogonal variance above 0 at a correlation of 1.
_MOST_SHARED = 1 - 1e-8
#: A route whose guess at the log price is this far under the best one's adds nothing.
_NEGLIGIBLE_ROUTE = 5.0


class _Level(NamedTuple):
    """What the options of a smile share on one grid. See `ProjectedPlan` and `OptionConstants`."""

    process: GridProcess
    loading: Floats
    centres: Floats  # with no drift
    correlation: Floats
    shared: Floats
    response: Response
    tables: Floats | None = None

    @property
    def own_weight(self) -> Floats:
        return self.loading * self.process.own_weight

    @property
    def matrices(self) -> Floats:
        """The matrices that take the increments to the log of each cell's vol."""
        weights = lag_weights(self.process.past_weights, self.loading, self.own_weight)
        return convolution_matrices(weights)


def _level(smiles: SmileBatch, vol_of_vol: Floats, matching: Floats, stride: int) -> _Level:
    """Return a grid's terms. `matching` is `vol_of_vol`, or a link's `matching_vol_of_vol`."""
    by_stride = smiles.cell_variances.reshape(len(vol_of_vol), -1, stride)
    variances = by_stride.sum(axis=-1)
    rho = smiles.rho[:, None]
    hurst = smiles.hurst[:, None]
    fading = (smiles.decay * smiles.maturity)[:, None]
    process = grid_process(hurst, fading, matching, variances.shape[-1])
    if smiles.link is not None:
        tables = LinkTables(smiles, process, vol_of_vol, variances)
        unused = np.zeros_like(rho)
        return _Level(process, tables.loading, unused, rho, unused, tables.response, tables.values)

    loading = vol_of_vol / 2
    compensators = loading**2 * process.variances
    coherence = np.exp(-(loading**2) / 2 * process.unseen_variance)
    shared = (rho * coherence) ** 2 * (1 + (loading * process.own_weight) ** 2)
    log_vols = np.log(variances) / 2
    centres = log_vols - compensators
    typical = (log_vols - _TOWARDS_MEDIAN * compensators)[:, None]

    def response(exponents: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        vols = np.exp(typical + exponents)
        coherent = coherence[..., None] * vols
        squares = vols * vols
        return coherent, coherent, squares, squares

    return _Level(
        process, loading, centres, rho * coherence, np.minimum(shared, _MOST_SHARED), response
    )


class _Routes(NamedTuple):
    """Each option's drifts on the coarse grid. With no link there is one."""

    sides: Floats  # (smiles, strikes): from -1 for a put to 1 for a call
    drifts: Floats  # (smiles, strikes, routes, cells)
    log_guesses: Floats  # (smiles, strikes, routes): each route's guess at the log price


def _routes(smiles: SmileBatch, coarse: _Level, matching: Floats) -> _Routes:
    # A large volatility of variance puts the vol at the money far under the variance swap's.
    total_vols = np.sqrt(smiles.cell_variances.sum(axis=1, keepdims=True) / (1 + matching**2 / 4))
    distances = smiles.log_strikes / total_vols
    sides = erf(distances / _BLEND_WIDTH)
    log_v_std = matching * np.sqrt(coarse.process.variances[:, -1:])
    rho = smiles.rho[:, None]
    problem = coarse.response, coarse.matrices, log_v_std, rho, smiles.log_strikes
    starts = route_starts(np.abs(distances), coarse.process.variances.shape[-1])
    count = 1 if smiles.link is None else ROUTES
    searches = [find_drift(*problem, sides, starts[:, :, route]) for route in range(count)]
    drifts, remainders = (np.stack(parts, axis=2) for parts in zip(*searches, strict=True))
    return _Routes(sides, drifts, -(np.vecdot(drifts, drifts) + remainders**2) / 2)


def _plan(smiles: SmileBatch, level: _Level, routes: _Routes, repeats: int) -> ProjectedPlan:
    """Return the plan of a level that has `repeats` cells for each of the coarse grid's."""
    drifts = np.repeat(routes.drifts / repeats**0.5, repeats, axis=-1)
    drift = drifts[:, :, 0]
    signs = otm_sign(smiles.log_strikes)
    option = OptionConstants(
        loading=level.loading,
        own_weight=level.own_weight,
        correlation=level.correlation,
        shared=level.shared,
        parity=(routes.sides - signs) / 2,
        log_weight=-np.vecdot(drift, drift) / 2,
        strike=np.exp(smiles.log_strikes),
        log_strike=smiles.log_strikes,
        sign=signs,
        log_unit=routes.log_guesses.max(axis=-1),
    )
    constants = np.stack(np.broadcast_arrays(*option), axis=-1)
    centres = level.centres[:, None] + drift @ level.matrices.mT
    plan = ProjectedPlan(level.process.past_weights, centres, drift, constants, repeats)
    if level.tables is None:
        return plan

    plan = replace(plan, tables=level.tables, route_drifts=drifts)
    furthest = np.stack([np.abs(route.centres).max(axis=-1) for route in plan.routes()], axis=-1)
    stds = np.linalg.norm(plan.weights, axis=-1)[:, None, None]  # of the last table position
    matters = routes.log_guesses > option.log_unit[..., None] - _NEGLIGIBLE_ROUTE
    leaves = matters & (furthest + 3 * stds > FURTHEST)
    return replace(plan, leaves_tables=leaves.any(axis=-1))


def projected_plans(smiles: SmileBatch) -> list[ProjectedPlan]:
    """Return the fine grid's plan and the coarse grid's. They have the same drifts."""
    vol_of_vol = (smiles.eta * smiles.maturity**smiles.hurst)[:, None]
    matching = vol_of_vol if smiles.link is None else matching_vol_of_vol(smiles, vol_of_vol)
    fine, coarse = (_level(smiles, vol_of_vol, matching, stride) for stride in (1, STRIDE))
    routes = _routes(smiles, coarse, matching)
    return [_plan(smiles, fine, routes, STRIDE), _plan(smiles, coarse, routes, 1)]
