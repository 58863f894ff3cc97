"""The projected scheme's kernel: the twin of schemes/projected/arrays.py, the readable one.

A vector's lanes hold one Sobol point under different scramblings. A run of smiles with the same
kernel shares its convolution, and a smile's vols serve all its strikes while they are in the cache.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer._memory import aligned
from roughpricer.backends.numba.compiling import kernel, record
from roughpricer.backends.numba.functions import exp, look_up, scaled_tail
from roughpricer.backends.numba.tracing import LANES, Array, Rows, Value, Variable, loop
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.schemes.projected.payoff import (
    Functions,
    Payoff,
    Slopes,
    payoff_and_slopes,
    weighted_payoff,
)
from roughpricer.schemes.projected.plan import ROUTES, OptionConstants, ProjectedPlan

#: Cells whose convolutions are summed at once, in registers. A grid has a multiple of it.
_ROWS = 4 if LANES == SCRAMBLINGS else 2
#: The smiles of a run, whose plans must stay in the cache.
_LONGEST_RUN = 16
_FUNCTIONS = Functions(
    exp=partial(exp, quick=True),
    sqrt=lambda x: x.call("sqrt"),
    scaled_tail=partial(scaled_tail, quick=True),
    is_positive=lambda x: (x.constant(0) < x).select(x.constant(1), 0),
)


class _Smiles(NamedTuple):
    """A plan's arrays."""

    run_edges: Array
    weights: Array  # (runs, the past's and then the directions, lags), from a lag of 1 - _ROWS
    centres: Array  # with no link, their exponentials
    drift: Array
    constants: Array
    tables: Array  # under a link, (smiles, cells, nodes * 4)
    route_drifts: Array


class _Paths(NamedTuple):
    """A vector of paths, with a row for each cell."""

    increments: Rows  # and then the log of each path's weight
    blocks: Rows  # their sums over each block of cells that has one drift
    repeats: int
    vols: Rows  # over those at the centres; under a link, places in its tables
    past: Rows
    directions: list[Rows]


def _convolve(weights: Array, increments: Rows, process: Rows) -> None:
    for first in loop(0, weights.shape[0] - (_ROWS - 1), _ROWS):
        totals = [Variable(weights.zeros()) for _ in range(_ROWS)]
        for cell in loop(0, first + _ROWS):
            for row, total in enumerate(totals):
                total.value += increments[cell] * weights[first - cell + (row + _ROWS - 1)]
        for row, total in enumerate(totals):
            process[first + row] = total.value


class _Option:
    """One option on one vector of paths."""

    def __init__(self, smiles: _Smiles, at: tuple[Value, Value | int], paths: _Paths) -> None:
        self._centres, self._drift = smiles.centres[at], smiles.drift[at]
        self._paths, self._z = paths, paths.increments
        self._cells = self._drift.shape[0]
        fields = range(len(OptionConstants._fields))
        self._constants = OptionConstants._make(smiles.constants[at][field] for field in fields)

    def _totals(self, count: int) -> list[Variable]:
        return [Variable(self._drift.zeros()) for _ in range(count)]

    def _cell(self, cell: Value) -> tuple[Value, Value]:
        """Return a cell's vol, and what it multiplies in the noise."""
        move = self._z[cell] + (self._drift[cell] - self._constants.own_weight)
        return self._paths.vols[cell] * self._centres[cell], move

    def _log_weight(self) -> Value:
        log_weight, repeats = Variable(self._z[self._cells]), self._paths.repeats
        for block in loop(0, self._cells // repeats):
            log_weight.value -= self._paths.blocks[block] * self._drift[block * repeats]
        return log_weight.value

    def write_vols(self, *, is_linked: bool) -> None:
        """Write the vols that all the options of this one's smile share."""
        loading, own_weight = self._constants.loading, self._constants.own_weight
        for cell in loop(0, self._cells):
            exponent = self._paths.past[cell] * loading + self._z[cell] * own_weight
            self._paths.vols[cell] = exponent if is_linked else _FUNCTIONS.exp(exponent)

    def payoff_and_slopes(self) -> tuple[Payoff, Slopes]:
        noise, variance = self._totals(2)
        for cell in loop(0, self._cells):
            vol, move = self._cell(cell)
            noise.value += vol * move
            variance.value += vol * vol
        sums = noise.value, variance.value, self._log_weight()
        return payoff_and_slopes(_FUNCTIONS, self._constants, *sums)

    def linked_payoff(self, tables: Array) -> Payoff:
        noise, shared, own = self._totals(3)
        for cell in loop(0, self._cells):
            read = look_up(tables[cell], self._paths.vols[cell] + self._centres[cell], 4)
            noise.value += read[0] * (self._z[cell] + self._drift[cell]) - read[1]
            shared.value += read[2]
            own.value += read[3]
        sums = noise.value, shared.value, own.value.at_least(0), self._log_weight()
        return weighted_payoff(_FUNCTIONS, self._constants, *sums)

    def route_share(self, route_drifts: Array) -> Value:
        """Return the density under this option's drift, over its mean under all the routes."""
        exponents = self._totals(ROUTES)
        for cell in loop(0, self._cells):
            for route, exponent in enumerate(exponents):
                gap = route_drifts[route, cell] - self._drift[cell]
                exponent.value += (self._z[cell] - gap * 0.5) * gap
        first, *others = (_FUNCTIONS.exp(exponent.value) for exponent in exponents)
        share: Value = ROUTES / sum(others, first)
        return share

    def add_derivatives(self, payoff: Payoff, slopes: Slopes, out: Array) -> None:
        """Add all of the `OptionSums` but the first."""
        changes = self._paths.past, self._z, *self._paths.directions
        in_loading, in_own_weight, *in_directions = along = self._totals(len(changes))
        twice_in_variance = slopes.in_variance * 2
        for cell in loop(0, self._cells):
            vol, move = self._cell(cell)
            in_log_vol = vol * (slopes.in_noise * move + twice_in_variance * vol)
            in_push = slopes.in_noise * vol
            in_drift = in_push - payoff.value * self._z[cell]
            out[cell + SCRAMBLINGS] += in_log_vol.total()
            out[cell + self._cells + SCRAMBLINGS] += in_drift.total()
            in_own_weight.value -= in_push
            for total, change in zip(along, changes, strict=True):
                total.value += in_log_vol * change[cell]
        rest = (
            *(in_loading.value, in_own_weight.value, slopes.in_correlation, slopes.in_shared),
            *(payoff.in_parity, payoff.value),
            *(total.value * self._constants.loading for total in in_directions),
        )
        for at, values in enumerate(rest):
            out[self._cells * 2 + (SCRAMBLINGS + at)] += values.total()


@kernel
def projected_sums(
    points: Array,
    smiles: _Smiles,
    room: Array,
    out: Array,
    *,
    is_linked: bool,
    has_slopes: bool,
    directions: int,
    repeats: int,
) -> None:
    """Add the `OptionSums` of Sobol points to `out[smile, strike]`."""
    increments, blocks, vols, *processes = (Rows(room[at]) for at in range(4 + directions))
    paths = _Paths(increments, blocks, repeats, vols, processes[0], processes[1:])

    def add_smile(smile: Value, lane: Value) -> None:
        _Option(smiles, (smile, 0), paths).write_vols(is_linked=is_linked)
        for strike in loop(0, out.shape[1]):
            option, sums = _Option(smiles, (smile, strike), paths), out[smile, strike]
            if is_linked:
                value = option.linked_payoff(smiles.tables[smile]).value
                value *= option.route_share(smiles.route_drifts[smile, strike])
            else:
                payoff, slopes = option.payoff_and_slopes()
                value = payoff.value
            sums.store(lane, sums.load(lane) + value)
            if has_slopes:
                option.add_derivatives(payoff, slopes, sums)

    for run in loop(0, smiles.weights.shape[0]):
        for sample in loop(0, points.shape[0] * SCRAMBLINGS, LANES):
            point, lane = points[sample // SCRAMBLINGS], sample & (SCRAMBLINGS - 1)
            for row in loop(0, point.shape[0]):
                increments[row] = point[row].load(lane)
            for block in loop(0, (point.shape[0] - 1) // repeats):
                first, *others = (increments[block * repeats + at] for at in range(repeats))
                blocks[block] = sum(others, first)
            for at, process in enumerate(processes):
                _convolve(smiles.weights[run, at], increments, process)
            for smile in loop(smiles.run_edges[run], smiles.run_edges[run + 1]):
                add_smile(smile, lane)


def option_sums(plan: ProjectedPlan, points: Floats) -> Floats:
    """See `Backend.projected_sums`."""
    weights = plan.past_weights[:, None]
    if plan.directions is not None:
        weights = np.concatenate([weights, plan.directions], axis=1)
    # A link's tables are too large to share the cache with another smile's.
    is_first = np.arange(len(weights)) % (_LONGEST_RUN if plan.tables is None else 1) == 0
    is_first[1:] |= (weights[1:] != weights[:-1]).any(axis=(1, 2))
    tables = np.zeros((1, 1, 1)) if plan.tables is None else plan.tables
    smiles = record(
        _Smiles,
        run_edges=np.append(np.flatnonzero(is_first), len(weights)),
        weights=np.pad(weights[is_first], ((0, 0), (0, 0), (_ROWS - 1, 0))),
        centres=np.exp(plan.centres) if plan.tables is None else plan.centres,
        drift=np.ascontiguousarray(plan.drift),
        constants=plan.constants,
        tables=tables.reshape(*tables.shape[:2], -1),
        route_drifts=np.zeros(0) if plan.route_drifts is None else plan.route_drifts,
    )
    room = aligned((3 + weights.shape[1], (plan.cells + 1) * LANES), np.float64, np.empty)
    out = aligned((*plan.drift.shape[:2], sum(plan.sizes)), np.float64)
    projected_sums(
        points,
        smiles,
        room,
        out,
        is_linked=plan.tables is not None,
        has_slopes=plan.directions is not None,
        directions=weights.shape[1] - 1,
        repeats=plan.repeats,
    )
    return out
