"""The averaged scheme's `ModelPaths`: the spot at a contract's fixings, from sums over periods."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer._parallel import once
from roughpricer.model.curve import ForwardVariance
from roughpricer.model.dynamics import Dynamics
from roughpricer.numerics.stream import Stream
from roughpricer.paths.buckets import Buckets, edges_beside_knots
from roughpricer.paths.terminal import OrthogonalFactor, TerminalDistribution
from roughpricer.paths.timeline import SAME_TIME
from roughpricer.schemes.averaged.arrays import PathSums, path_controls, terminal_distribution
from roughpricer.schemes.averaged.grids import Grid, even_grid, grid_of
from roughpricer.schemes.averaged.periods import Periods
from roughpricer.schemes.averaged.plan import AveragedPlan, CellCoefficients, LinkCoefficients
from roughpricer.schemes.averaged.planning import averaged_plan
from roughpricer.schemes.averaged.spot import SpotPaths, spot_paths
from roughpricer.schemes.blocks import Formula
from roughpricer.schemes.model_paths import ModelPaths, PathSimulation, Tangents, mirrored

#: The power of the volatility in each term of equation (9).
_DEGREES = {CellCoefficients: (1, 1, 2, 2, 2, 3, 3), LinkCoefficients: (1, 1, 2, 2, 2, 2, 3, 3)}
#: Models of one plan share their normals, but all their sums are held at once.
_MOST_MODELS = 8


@dataclass(frozen=True, eq=False)
class _TangentPlan:
    """A plan whose sums are the derivatives of another's in the scale of the volatility."""

    plan: AveragedPlan
    spans: list[Ints]  # by level, as edges
    buckets: list[Buckets]


@dataclass(frozen=True, eq=False)
class _Layout:
    """What the models of one plan share."""

    plan: AveragedPlan
    periods: Periods
    orthogonal_grid: Grid | None  # the periods, if a contract reads the spot at their ends
    orthogonal_coordinates: Ints
    tangent: _TangentPlan | None


@dataclass(frozen=True, eq=False, kw_only=True)
class _AveragedPaths(ModelPaths):
    layout: _Layout
    index: int  # of the scenario in the plan
    #: Gives `_summary`, once for every payoff and every bump of the market.
    summarise: Formula["_AveragedPaths"]

    def rows(self, times: Floats) -> Ints:
        ends = self.layout.periods.ends
        return np.searchsorted(ends, times - SAME_TIME * float(ends[-1]))

    def _drawn_sums(self, plan: AveragedPlan, edges: list[Ints]) -> Array:
        sums = self.shared(plan, partial(self.backend.period_sums, plan, edges, self.samples))
        shape = (-1, 2 * len(self.samples))
        return self.arrays.xp.reshape(sums[self.level][self.index, ...], shape)

    def _period_sums(self) -> Array:
        return self._drawn_sums(self.layout.plan, self.layout.periods.edges_by_level)

    def _span_sums(self) -> Array:
        assert self.layout.tangent is not None
        return self._drawn_sums(self.layout.tangent.plan, self.layout.tangent.spans)

    def _driver_end(self) -> Array:
        coordinates = self.layout.plan.coordinates[:1]
        draw = partial(self.backend.increments, self.stream, even_grid(1), coordinates)
        return self.shared("end", partial(draw, self.samples))

    def _orthogonal_normals(self) -> Array:
        """Return each period's orthogonal normal. If no fixing is read, any normal will do."""
        grid = self.layout.orthogonal_grid
        coordinates = self.layout.orthogonal_coordinates

        def draw() -> Array:
            if grid is None:
                return mirrored(self.arrays, self._driver_end())
            normals = self.backend.increments(self.stream, grid, coordinates, self.samples)
            return mirrored(self.arrays, normals)

        return self.shared("orthogonal normals", draw)

    def _read_sums(self, fetch: Callable[..., Array], rows: int) -> PathSums:
        count = len(PathSums._fields)
        sums = self.read(fetch, count * rows, self.stream.dtype)
        return PathSums(*(sums[index * rows : (index + 1) * rows, :] for index in range(count)))

    @once
    def pieces(self) -> PathSums:
        if self.moved_pieces is not None:
            return PathSums(*self.moved_pieces)
        return self._read_sums(_AveragedPaths._period_sums, self.layout.periods.count)

    def summarised(self) -> list[Array]:
        """Return the `PathSums` over whole paths, and then the needed fields of `SpotPaths`."""
        periods = self.layout.periods
        normals = self.read(_AveragedPaths._orthogonal_normals, periods.count, self.stream.dtype)
        rho = self.scenario.model.rho
        with_slopes = periods.needs.integrals
        spot = spot_paths(self.arrays, self.pieces, normals, rho, with_slopes=with_slopes)
        return [*map(self.arrays.total, self.pieces), *(rows for rows in spot if rows is not None)]

    @once
    def _summary(self) -> tuple[PathSums, SpotPaths]:
        is_moved = self.moved_pieces is not None
        rows = self.summarised() if is_moved else self.results_of(self.summarise)
        count = len(PathSums._fields)
        return PathSums(*rows[:count]), SpotPaths(*rows[count:])

    @property
    def _spot(self) -> SpotPaths:
        return self._summary[1]

    @property
    def log_ratios(self) -> Array:
        return self._spot.log_ratios

    @once
    def _totals(self) -> PathSums:
        return PathSums(*map(self.arrays.widened, self._summary[0]))

    @once
    def terminal(self) -> TerminalDistribution:
        return terminal_distribution(self.arrays, self._totals, self.scenario.model.rho)

    @property
    def lognormal_end(self) -> Array:
        integral = self.arrays.widened(self._spot.orthogonal_integral)
        return self.terminal.log_forward + integral - self._totals.orthogonal_variance / 2

    @once
    def orthogonal_factor(self) -> OrthogonalFactor:
        normal = self.arrays.widened(self._spot.orthogonal_integral) / self.terminal.total_vol
        return OrthogonalFactor(normal, self._spot.slopes, self._spot.curvatures)

    def _variances(self, sums: PathSums) -> Array:
        return sums.orthogonal_variance + self.scenario.model.rho**2 * sums.shared_variance

    def integrated_variance(self, start: float) -> Array:
        is_counted = np.arange(self.layout.periods.count) >= self.rows(np.array(start))
        total = self.arrays.weighted(is_counted[None].astype(float), self._variances(self.pieces))
        return self.arrays.widened(total)

    def square_controls(self) -> tuple[Array, ...]:
        return (self._spot.square_surprise / float(self.scenario.cell_variances.sum()),)

    @property
    def controls(self) -> list[Array]:
        end = self.read(_AveragedPaths._driver_end, 1, self.stream.dtype)
        mean_variance = float(self.scenario.cell_variances.sum())
        rows = path_controls(self.arrays, self._summary[0], self.scenario.model.rho, mean_variance)
        return [end * end - 1, *rows]

    @property
    def driver_edges(self) -> Floats:
        return self.scenario.maturity * self.layout.plan.levels[0].grid.edges

    def draw_driver(self) -> Array:
        plan = self.layout.plan
        return self.backend.increments(
            self.stream, plan.levels[0].grid, plan.coordinates, self.samples
        )

    def tangents(self) -> Tangents:
        tangent = self.layout.tangent
        assert tangent is not None
        spans = tangent.spans[self.level]
        edges = self.layout.periods.edges_by_level[self.level]
        sums = self._read_sums(_AveragedPaths._span_sums, len(spans) - 1)
        rows = np.searchsorted(edges, spans[:-1], side="right") - 1
        return Tangents(tangent.buckets[self.level], sums, self._variances(sums) / 2, rows)


def averaged_simulations(
    models: Sequence[Dynamics], periods: Periods, stream: Stream, *, buckets: bool
) -> list[PathSimulation]:
    """See `Scheme.path_simulations`."""
    by_start: dict[float, list[int]] = defaultdict(list)
    for number, model in enumerate(models):
        by_start[model.elapsed].append(number)
    groups = [
        numbers[first : first + _MOST_MODELS]
        for numbers in by_start.values()
        for first in range(0, len(numbers), _MOST_MODELS)
    ]
    # The two Brownian motions take a point's coordinates in turn, the most even ones first.
    orthogonal_count = periods.count if periods.needs.times else 0
    orthogonal_coordinates = 2 * np.arange(orthogonal_count) + 1
    places = np.arange(periods.cells)
    coordinates = places + np.minimum(places, orthogonal_count)

    simulations: list[PathSimulation] = []
    summaries: dict[float, Formula[_AveragedPaths]] = {}  # by rho, which is all that they depend on
    for numbers in groups:
        numbers.sort(key=lambda number: models[number].kernel != models[0].kernel)
        first = models[numbers[0]]
        times = periods.grid(first.elapsed)
        grid = grid_of(times / times[-1])
        before = periods.grid(0.0)[: periods.edges(1)[1] + 1]
        scenarios = tuple(models[number].on(times, before) for number in numbers)
        plan = replace(
            averaged_plan(scenarios, grid, periods.strides, stream), coordinates=coordinates
        )
        orthogonal_grid = grid_of(grid.edges[periods.edges(1)]) if orthogonal_count else None
        tangent = None
        if buckets and numbers[0] == 0 and isinstance(first.xi, ForwardVariance):
            tangent = _tangent_plan(plan, first.xi, periods, float(times[-1]))
        layout = _Layout(plan, periods, orthogonal_grid, orthogonal_coordinates, tangent)
        simulation = []
        for index, (number, scenario) in enumerate(zip(numbers, scenarios, strict=True)):
            paths = partial(
                _AveragedPaths,
                paths_per_sample=2,
                number=number,
                stream=stream,
                scenario=scenario,
                layout=layout,
                index=index,
                summarise=summaries.setdefault(
                    scenario.model.rho, Formula(_AveragedPaths.summarised)
                ),
            )
            simulation += [paths(level=level) for level in range(len(plan.levels))]
        simulations.append(simulation)
    return simulations


def _tangent_plan(
    plan: AveragedPlan, xi: ForwardVariance, periods: Periods, maturity: float
) -> _TangentPlan:
    """Return the first scenario's tangent plan. A term of degree d in the vol gains a factor d."""
    levels = []
    spans = []
    buckets = []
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
