"""Paths for contracts by the Euler step, with the hybrid or the exact scheme's variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer._parallel import once
from roughpricer.model.curve import ForwardVariance, variance_at
from roughpricer.model.dynamics import Dynamics, Scenario
from roughpricer.numerics.stream import Component
from roughpricer.paths.bridges import LEAST_VARIANCE
from roughpricer.paths.buckets import Buckets, edges_beside_knots
from roughpricer.paths.terminal import OrthogonalFactor, TerminalDistribution
from roughpricer.paths.timeline import Needs, Timeline
from roughpricer.schemes.hybrid.payoffs import conditional_distribution, path_controls
from roughpricer.schemes.hybrid.plan import EulerPlan, Integrals, Observations, Trajectories
from roughpricer.schemes.hybrid.planning import even_times, make_observations, snapped
from roughpricer.schemes.interface import Sampling
from roughpricer.schemes.model_paths import ModelPaths, PathSimulation, Tangents, by_path

#: The places of the log spot and of Q among a path's pieces. I lies between them.
_LOG_SPOT, _VARIANCE = 0, 2


@dataclass(frozen=True, eq=False)
class _Layout:
    """One model's place in a plan, and the simulated times at which its paths are reported."""

    scenario: Scenario
    plan: EulerPlan  # with this model's rho, which I and Q do not depend on
    index: int
    grid: Floats
    times: Floats
    forward_variances: Floats  # xi on the grid, if a contract reads v
    buckets: Buckets | None

    def rows(self, times: Floats, among: Floats) -> Ints:
        """Return the last of `among` up to each of a contract's times, allowing for rounding."""
        simulated = np.maximum(times - self.scenario.model.elapsed, 0)
        on_grid = snapped(simulated, self.grid[-1], len(self.grid) - 1)
        return np.searchsorted(among, on_grid, side="right") - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class _EulerPaths(ModelPaths):
    """Paths by the Euler step. The `pieces` are the changes of log spot, I and Q between rows."""

    layout: _Layout
    #: The plan that is run. It has the first model's rho and, if paths are reported, no level
    #: coarser than this one.
    plan: EulerPlan
    #: Only a plan with one model can report paths.
    observations: Observations | None

    @property
    def grid(self) -> Floats:
        return np.append(0.0, self.layout.grid[1:] + self.scenario.model.elapsed)

    def rows(self, times: Floats) -> Ints:
        return self.layout.rows(times, self.layout.times)

    @once
    def _trajectories(self) -> Trajectories:
        assert self.observations is not None
        return self.backend.trajectories(self.plan, self.observations, self.samples)

    @once
    def _integrals(self) -> Integrals:
        if self.observations is not None:
            return self._trajectories.integrals
        return self.shared("integrals", partial(self.backend.integrals, self.plan, self.samples))

    @once
    def _simulated(self) -> list[Array]:
        """The log spot, I and Q up to each row. The last two are read only if they were planned."""

        def fetch(which: int, paths: _EulerPaths) -> Array:
            drawn = paths._trajectories
            values = drawn.log_spot if which == _LOG_SPOT else drawn.running[which - 1, ...]
            return by_path(paths.arrays, values)

        rows = len(self.layout.times)
        dtype = self.stream.dtype
        count = 3 if self.observations and self.observations.with_integrals else 1
        return [self.read(partial(fetch, which), rows, dtype) for which in range(count)]

    def _running(self, which: int) -> Array:
        """Return the running sum of one of the pieces, up to each row."""
        if self.moved_pieces is None:
            return self._simulated[which]
        return self.arrays.running_sum(self.moved_pieces[which])

    @once
    def log_ratios(self) -> Array:
        return self._running(_LOG_SPOT)

    @once
    def _totals(self) -> list[Array]:
        """I and Q up to the maturity."""
        if self.moved_pieces is not None:
            return [self.arrays.widened(self.arrays.total(part)) for part in self.moved_pieces[1:]]

        def fetch(name: str, paths: _EulerPaths) -> Array:
            totals = getattr(paths._integrals, name)[paths.layout.index, paths.level, ...]
            return paths.arrays.xp.reshape(totals, (1, -1))

        return [self.read(partial(fetch, name), 1, "float64") for name in ("noise", "variance")]

    @once
    def terminal(self) -> TerminalDistribution:
        noise, variance = self._totals
        return conditional_distribution(self.arrays, noise, variance, self.layout.plan.correlation)

    @property
    def lognormal_end(self) -> Array:
        return self.arrays.widened(self.log_ratios[-1:, :])

    @once
    def orthogonal_factor(self) -> OrthogonalFactor:
        total_vol = self.terminal.total_vol
        so_far = self._running(_VARIANCE)
        normal = (self.lognormal_end - self.terminal.log_forward) / total_vol + total_vol / 2
        scale = self.arrays.xp.astype((1 - self.layout.plan.rho**2) / total_vol, so_far.dtype)
        return OrthogonalFactor(normal, so_far * scale, None)

    def _variance_factors(self, points: Ints) -> Array:
        """Return the variance over xi, at some grid points."""
        arrays = self.arrays
        layout = self.layout

        def fetch(paths: _EulerPaths) -> Array:
            return by_path(paths.arrays, paths._trajectories.variance)

        factors = arrays.rows(self.read(fetch, len(layout.grid), self.stream.dtype), points)
        if self.moved_pieces is None:
            return factors
        # Within a span, the variance moves in proportion to its integral.
        spans = np.minimum(layout.rows(layout.grid[points], layout.times), len(layout.times) - 2)
        before = arrays.rows(self.pieces[_VARIANCE], spans)
        changes = arrays.rows(self.moved_pieces[_VARIANCE], spans) - before
        return factors + factors / arrays.xp.maximum(before, LEAST_VARIANCE) * changes

    @once
    def cell_variances(self) -> tuple[Array, Floats]:
        variances = self.scenario.cell_variances
        return self._variance_factors(np.arange(len(variances))), variances

    def spot_variances(self, times: Floats) -> Array:
        points = self.layout.rows(times, self.layout.grid)
        factors = self.arrays.widened(self._variance_factors(points))
        return factors * self.arrays.column(self.layout.forward_variances[points], factors)

    def integrated_variance(self, start: float) -> Array:
        _, total = self._totals
        if not start:
            return total
        before = self.arrays.rows(self._running(_VARIANCE), self.rows(np.array([start])))
        return total - self.arrays.widened(before)

    @property
    def controls(self) -> list[Array]:
        plan = self.layout.plan
        arrays = self.arrays
        if not plan.conditional:
            return []
        end = self.read(
            lambda paths: paths.arrays.widened(paths._integrals.driver[None, :]), 1, "float64"
        )
        return [end * end - 1, *path_controls(arrays.xp, plan, self.layout.index, *self._totals)]

    @property
    def driver_edges(self) -> Floats:
        return self.layout.grid

    def draw_driver(self) -> Array:
        return self.backend.normals(self.stream, self.samples, Component.DRIVER, self.plan.steps).mT

    @once
    def pieces(self) -> Sequence[Array]:
        return [running[1:, :] - running[:-1, :] for running in self._simulated]

    def tangents(self) -> Tangents:
        assert self.layout.buckets is not None
        moves, noise, variance = self.pieces
        # A move is its noise, which grows like the vol, less half of its variance.
        by_span = moves - variance / 2, noise, 2 * variance
        return Tangents(self.layout.buckets, by_span, variance, np.arange(moves.shape[0]))


def euler_simulations(
    models: Sequence[Dynamics],
    timeline: Timeline,
    steps: int,
    sampling: Sampling,
    make_plan: Callable[[list[Scenario], Sampling], EulerPlan],
) -> list[PathSimulation]:
    """See `Scheme.path_simulations`."""
    maturity, needs = timeline
    buckets = sampling.buckets
    groups: dict[object, list[int]] = {}
    for number, model in enumerate(models):
        # Given the driver, I and Q do not depend on rho. The plain estimator's I does.
        key = model.kernel, model.elapsed, not sampling.controlled and model.rho
        alone = needs.times or needs.grid or (buckets and number == 0)
        groups.setdefault(number if alone else key, []).append(number)

    simulations: list[PathSimulation] = []
    for numbers in groups.values():
        first = models[numbers[0]]
        with_buckets = buckets and numbers[0] == 0
        grid = even_times(maturity - first.elapsed, steps)
        before = None if needs.times else even_times(maturity, steps)
        scenarios = [models[number].on(grid, before) for number in numbers]
        plan = make_plan(scenarios, sampling)
        times = _reported_times(first, needs, grid, with_buckets)
        observations = curve_buckets = None
        if len(times):
            observations = make_observations(
                first.xi, grid + first.elapsed, times + first.elapsed, with_variance=needs.variance
            )
            observations = replace(observations, with_integrals=needs.integrals or with_buckets)
        if with_buckets and isinstance(first.xi, ForwardVariance):
            curve_buckets = Buckets.of(first.xi, grid, times)
        forward_variances = np.zeros(0)
        if needs.variance:
            factors = first.curve_factors(grid)
            factors = np.append(factors, factors[-1])  # the last point takes the last cell's
            forward_variances = variance_at(first.xi, grid + first.elapsed) * factors
        shared = grid, times, forward_variances, curve_buckets
        plans = [plan] * len(plan.strides)
        if observations is not None:
            plans = [replace(plan, strides=plan.strides[: n + 1]) for n in range(len(plans))]
        simulation = []
        for index, (number, scenario) in enumerate(zip(numbers, scenarios, strict=True)):
            paths = partial(
                _EulerPaths,
                paths_per_sample=plan.paths_per_sample,
                number=number,
                stream=plan.stream,
                scenario=scenario,
                layout=_Layout(scenario, replace(plan, rho=scenario.model.rho), index, *shared),
                observations=observations,
            )
            simulation += [paths(level=level, plan=plans[level]) for level in range(len(plans))]
        simulations.append(simulation)
    return simulations


def _reported_times(model: Dynamics, needs: Needs, grid: Floats, buckets: bool) -> Floats:
    """Return the simulated times that paths are reported at; none if I and Q are enough."""
    fixings = np.maximum(np.array(needs.times) - model.elapsed, 0)
    parts = [snapped(fixings, grid[-1], len(grid) - 1)]
    if needs.grid:
        parts.append(grid)
    if buckets and isinstance(model.xi, ForwardVariance):
        parts += [grid[edges_beside_knots(model.xi, grid)], grid[-1:]]
    times = np.concatenate(parts)
    return np.union1d(times, grid[[0, -1]]) if len(times) else times
