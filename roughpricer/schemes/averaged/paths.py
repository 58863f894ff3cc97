"""Paths for contracts by the averaged scheme."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer._parallel import once
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.dynamics import Dynamics, Scenario
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import Stream
from roughpricer.paths.buckets import Buckets, edges_beside_knots
from roughpricer.paths.law import Law, OwnNoise
from roughpricer.paths.timeline import SAME_TIME
from roughpricer.schemes.averaged.arrays import PathSums, law_of, path_controls
from roughpricer.schemes.averaged.grids import Grid, even_grid, grid_of
from roughpricer.schemes.averaged.periods import Periods
from roughpricer.schemes.averaged.plan import AveragedPlan, CellCoefficients, LinkCoefficients
from roughpricer.schemes.averaged.planning import averaged_plan
from roughpricer.schemes.averaged.spot import SpotPaths, spot_paths
from roughpricer.schemes.device import Backend
from roughpricer.schemes.model_paths import Driver, ModelPaths, Tangents, by_path, mirrored

#: The power of the volatility in each term of equation (9).
_DEGREES = {CellCoefficients: (1, 1, 2, 2, 2, 3, 3), LinkCoefficients: (1, 1, 2, 2, 2, 2, 3, 3)}
#: With more periods than this, each model is simulated apart, to stay in the cache.
_FEW_PERIODS = 4
_FEW_ROWS = 13


@dataclass(frozen=True, eq=False)
class _AveragedPaths(ModelPaths):
    times: Floats  # the ends of the periods, from today
    sums: PathSums  # each (periods, paths)
    normals: Array  # the spot's own noise in each period
    with_slopes: bool
    end_control: list[Array]
    find_tangents: Callable[[], Tangents]

    @property
    def has_few_rows(self) -> bool:
        return len(self.times) <= _FEW_ROWS

    def rows(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times - SAME_TIME * float(self.times[-1]))

    @once
    def _spot(self) -> SpotPaths:
        inputs = self.sums, self.normals, self.scenario.model.rho
        if self.arrays is not self.backend.arrays:
            return spot_paths(self.arrays, *inputs, with_slopes=self.with_slopes)
        return self.backend.spot_paths(*inputs, with_slopes=self.with_slopes)

    @property
    def log_ratios(self) -> Array:
        return self._spot.log_ratios

    @once
    def _totals(self) -> PathSums:
        return PathSums(*(self.arrays.widened(self.arrays.total(part)) for part in self.sums))

    @once
    def law(self) -> Law:
        return law_of(self.arrays, self._totals, self.scenario.model.rho)

    @property
    def lognormal_end(self) -> Array:
        own_noise = self.arrays.widened(self._spot.own_noise)
        return self.law.log_forward + own_noise - self._totals.own_variance / 2

    @once
    def own_noise(self) -> OwnNoise:
        normal = self.arrays.widened(self._spot.own_noise) / self.law.deviation
        return OwnNoise(normal, self._spot.slopes, self._spot.curvatures)

    def integrated_variance(self, start: float) -> Array:
        first, sums = int(self.rows(np.array(start))), self.sums
        variances = (
            sums.own_variance[first:, :]
            + self.scenario.model.rho**2 * sums.shared_variance[first:, :]
        )
        return self.arrays.widened(self.arrays.total(variances))

    def square_controls(self) -> tuple[Array, ...]:
        return (self._spot.square_surprise / float(self.scenario.cell_variances.sum()),)

    @once
    def controls(self) -> list[Array]:
        xp = self.arrays.xp
        mean_variance = float(self.scenario.cell_variances.sum())
        pairs = (
            xp.reshape(xp.astype(total, self.normals.dtype), (2, 1, -1)) for total in self._totals
        )
        rows = path_controls(self.arrays, PathSums(*pairs), self.scenario.model.rho, mean_variance)
        return [*self.end_control, (rows[0, ...] + rows[1, ...]) / 2]

    @property
    def pieces(self) -> Sequence[Array]:
        return self.sums

    def tangents(self) -> Tangents:
        return self.find_tangents()

    def rebuilt(self, arrays: ArrayLibrary, pieces: Sequence[Array]) -> Self:
        normals, *controls = map(arrays.constant, (self.normals, *self.end_control))
        return replace(
            self, arrays=arrays, sums=PathSums(*pieces), normals=normals, end_control=controls
        )


@dataclass(frozen=True, eq=False)
class _TangentPlan:
    """A plan whose sums are the derivatives of another's in the scale of the volatility."""

    plan: AveragedPlan
    spans: list[Ints]  # by level, as edges
    buckets: list[Buckets]


@dataclass(frozen=True, eq=False)
class AveragedSimulation:
    """One plan, and the models that it serves."""

    plan: AveragedPlan
    numbers: tuple[int, ...]
    scenarios: tuple[Scenario, ...]
    periods: Periods
    own_grid: Grid | None  # the periods, if a contract reads the spot at their ends
    own_coordinates: Ints
    tangent: _TangentPlan | None

    def paths(self, backend: Backend, samples: range) -> Iterator[tuple[int, int, ModelPaths]]:
        """See `PathSimulation`."""
        plan, arrays, finest = self.plan, backend.arrays, self.plan.levels[0].grid
        edges = [self.periods.edges(level.stride) for level in plan.levels]
        end = backend.increments(plan.stream, even_grid(1), plan.coordinates[:1], samples)

        @cache
        def driver() -> Driver:
            increments = backend.increments(plan.stream, finest, plan.coordinates, samples)
            return Driver(self.scenarios[0].maturity * finest.edges, mirrored(arrays, increments))

        @cache
        def tangent_sums() -> list[Array]:
            assert self.tangent is not None
            return backend.period_sums(self.tangent.plan, self.tangent.spans, samples)

        def tangents(level: int) -> Tangents:
            assert self.tangent is not None
            sums = _by_path(arrays, tangent_sums()[level][0, ...])
            spans = self.tangent.spans[level]
            variances = (
                sums.own_variance + self.scenarios[0].model.rho ** 2 * sums.shared_variance
            ) / 2
            rows = np.searchsorted(edges[level], spans[:-1], side="right") - 1
            return Tangents(self.tangent.buckets[level], sums, variances, rows)

        normals = mirrored(arrays, end)  # stands in where nothing reads the spot's own noise
        if self.own_grid is not None:
            own = backend.increments(plan.stream, self.own_grid, self.own_coordinates, samples)
            normals = mirrored(arrays, own)
        for level, sums in enumerate(backend.period_sums(plan, edges, samples)):
            for index, (number, scenario) in enumerate(
                zip(self.numbers, self.scenarios, strict=True)
            ):
                common = arrays, backend, plan.stream, samples, scenario, driver
                pieces = _by_path(arrays, sums[index, ...])
                controls = [] if level else [end * end - 1]
                own_parts = pieces, normals, self.periods.needs.integrals, controls
                paths = _AveragedPaths(
                    *common, self.periods.ends, *own_parts, partial(tangents, level)
                )
                yield number, level, paths


def _by_path(arrays: ArrayLibrary, sums: Array) -> PathSums:
    return PathSums(*(by_path(arrays, sums[at, ...]) for at in range(sums.shape[0])))


def averaged_simulations(
    models: Sequence[Dynamics], periods: Periods, stream: Stream, *, buckets: bool
) -> list[AveragedSimulation]:
    """See `Scheme.path_simulations`."""
    groups: dict[object, list[int]] = {}
    for number, model in enumerate(models):
        groups.setdefault(number if periods.count > _FEW_PERIODS else (model.elapsed,), []).append(
            number
        )
    # The two Brownian motions take a point's coordinates in turn, the most even ones first.
    own = periods.count if periods.needs.times else 0
    own_coordinates = 2 * np.arange(own) + 1
    places = np.arange(periods.cells)
    coordinates = places + np.minimum(places, own)

    simulations = []
    for numbers in groups.values():
        numbers.sort(key=lambda number: models[number].kernel != models[0].kernel)
        first = models[numbers[0]]
        times = periods.grid(first.elapsed)
        grid = grid_of(times / times[-1])
        before = periods.grid(0.0)[: periods.edges(1)[1] + 1]
        scenarios = tuple(models[number].on(times, before) for number in numbers)
        plan = replace(
            averaged_plan(scenarios, grid, periods.strides, stream), coordinates=coordinates
        )
        own_grid = grid_of(grid.edges[periods.edges(1)]) if own else None
        tangent = None
        if buckets and numbers[0] == 0 and isinstance(first.xi, ForwardVariance):
            tangent = _tangent_plan(plan, first.xi, periods, float(times[-1]))
        served = tuple(numbers), scenarios, periods
        simulations.append(AveragedSimulation(plan, *served, own_grid, own_coordinates, tangent))
    return simulations


def _tangent_plan(
    plan: AveragedPlan, xi: ForwardVariance, periods: Periods, maturity: float
) -> _TangentPlan:
    levels, spans, buckets = [], [], []
    for level in plan.levels:
        kind = type(level.coefficients)
        pairs = zip(_DEGREES[kind], level.coefficients, strict=True)
        coefficients = kind(*(degree * part[:1] for degree, part in pairs))
        levels.append(replace(level, coefficients=coefficients))
        times = maturity * level.grid.edges
        spans.append(np.union1d(periods.edges(level.stride), edges_beside_knots(xi, times)))
        buckets.append(Buckets.of(xi, times, times[spans[-1]]))
    per_scenario = ("convolutions", "vol_of_vols", "rhos", "mean_variances")
    first = {name: getattr(plan, name)[:1] for name in per_scenario}
    return _TangentPlan(replace(plan, levels=tuple(levels), **first), spans, buckets)
