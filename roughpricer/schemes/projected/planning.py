"""From a batch of smiles to the projected scheme's plans, on a fine grid and a coarse one."""

from dataclasses import replace
from functools import partial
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

#: Puts give way to calls over about this many deviations of the log spot.
_BLEND_WIDTH = 0.3
#: The drift is sought for a variance this far from its mean towards its median, in logs.
_TOWARDS_MEDIAN = 0.4
#: Keeps the spot's own variance above 0 at a correlation of 1.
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
        """From the increments to the log of each cell's vol."""
        weights = lag_weights(self.process.past_weights, self.loading, self.own_weight)
        return convolution_matrices(weights)


def _level(smiles: SmileBatch, vol_of_vol: Floats, matching: Floats, stride: int) -> _Level:
    by_stride = smiles.cell_variances.reshape(len(vol_of_vol), -1, stride)
    variances, rho = by_stride.sum(axis=-1), smiles.rho[:, None]
    hurst, fading = smiles.hurst[:, None], (smiles.decay * smiles.maturity)[:, None]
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
        coherent, squares = coherence[..., None] * vols, vols * vols
        return coherent, coherent, squares, squares

    return _Level(
        process, loading, centres, rho * coherence, np.minimum(shared, _MOST_SHARED), response
    )


def projected_plans(smiles: SmileBatch) -> list[ProjectedPlan]:
    """Return the fine grid's plan and the coarse grid's. They have the same drifts."""
    vol_of_vol = (smiles.eta * smiles.maturity**smiles.hurst)[:, None]
    matching = vol_of_vol if smiles.link is None else matching_vol_of_vol(smiles, vol_of_vol)
    levels = {stride: _level(smiles, vol_of_vol, matching, stride) for stride in (1, STRIDE)}

    # A large volatility of variance puts the vol at the money far under the variance swap's.
    deviations = np.sqrt(smiles.cell_variances.sum(axis=1, keepdims=True) / (1 + matching**2 / 4))
    log_strikes, signs = smiles.log_strikes, otm_sign(smiles.log_strikes)
    sides = erf(log_strikes / (_BLEND_WIDTH * deviations))
    coarse, cells = levels[STRIDE], smiles.cell_variances.shape[1] // STRIDE
    spread = matching * np.sqrt(coarse.process.variances[:, -1:])
    search = partial(
        find_drift,
        coarse.response,
        coarse.matrices,
        spread,
        smiles.rho[:, None],
        log_strikes,
        sides,
    )
    starts = route_starts(np.abs(log_strikes) / deviations, cells)
    found = [search(starts[..., route, :]) for route in range(ROUTES if smiles.link else 1)]
    coarse_drifts, distances = (np.stack(parts, axis=2) for parts in zip(*found, strict=True))
    log_weights = -np.vecdot(coarse_drifts, coarse_drifts) / 2
    log_guesses = log_weights - distances**2 / 2
    log_units = log_guesses.max(axis=-1)

    plans = []
    for stride, level in levels.items():
        repeats = STRIDE // stride
        drifts = np.repeat(coarse_drifts / repeats**0.5, repeats, axis=-1)
        constants = OptionConstants(
            loading=level.loading,
            own_weight=level.own_weight,
            correlation=level.correlation,
            shared=level.shared,
            parity=(sides - signs) / 2,
            log_weight=log_weights[..., 0],
            strike=np.exp(log_strikes),
            log_strike=log_strikes,
            sign=signs,
            log_unit=log_units,
        )
        stacked = np.stack(np.broadcast_arrays(*constants), axis=-1)
        shifts = drifts.reshape(len(drifts), -1, drifts.shape[-1]) @ level.matrices.mT
        shifts = shifts.reshape(drifts.shape)
        centres = level.centres[:, None] + shifts[:, :, 0]
        plan = ProjectedPlan(level.process.past_weights, centres, drifts[:, :, 0], stacked)
        if level.tables is not None:
            reach = (
                np.abs(shifts).max(axis=-1)
                + 3 * np.linalg.norm(plan.weights, axis=-1)[:, None, None]
            )
            matters = log_guesses > log_units[..., None] - _NEGLIGIBLE_ROUTE
            leaves = (matters & (reach > FURTHEST)).any(axis=-1)
            plan = replace(plan, tables=level.tables, route_drifts=drifts, leaves_tables=leaves)
        plans.append(plan)
    return plans
