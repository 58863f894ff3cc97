"""Paths for contracts by the Euler step, with the hybrid or the exact scheme's variance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer._parallel import once
from roughpricer.model.curve import ForwardVariance, variance_at
from roughpricer.model.dynamics import Dynamics, Scenario
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.stream import Component
from roughpricer.paths.bridges import LEAST_VARIANCE
from roughpricer.paths.buckets import Buckets, edges_beside_knots
from roughpricer.paths.law import Law, OwnNoise
from roughpricer.paths.timeline import Needs, Timeline
from roughpricer.schemes.device import Backend
from roughpricer.schemes.hybrid.payoffs import conditional_law, level_controls
from roughpricer.schemes.hybrid.plan import EulerPlan, Integrals, Observations, Trajectories
from roughpricer.schemes.hybrid.planning import even_times, make_observations, snapped
from roughpricer.schemes.interface import Sampling
from roughpricer.schemes.model_paths import Driver, ModelPaths, Tangents, by_path, mirrored


@dataclass(frozen=True, eq=False)
class _Layout:
    """One model's place in a plan, and the simulated times at which its paths are reported."""

    number: int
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


@dataclass(frozen=True, eq=False)
class _EulerPaths(ModelPaths):
    layout: _Layout
    level: int
    integrals: Integrals
    paths: Trajectories | None
    #: Stands in for the paths' steps of the log spot, of I and of Q from row to row.
    steps: Sequence[Array] | None = None

    @property
    def grid(self) -> Floats:
        return np.append(0.0, self.layout.grid[1:] + self.scenario.model.elapsed)

    def rows(self, times: Floats) -> Ints:
        return self.layout.rows(times, self.layout.times)

    def _running(self, which: int) -> Array:
        """Return the log spot (0), I (1) or Q (2) up to each row."""
        if self.steps is not None:
            return self.arrays.running_sum(self.steps[which])
        assert self.paths is not None
        return by_path(
            self.arrays, self.paths.running[which - 1, ...] if which else self.paths.log_spot
        )

    @once
    def log_ratios(self) -> Array:
        return self._running(0)

    @once
    def _totals(self) -> tuple[Array, ...]:
        """I and Q up to the maturity."""
        if self.steps is not None:
            return tuple(self.arrays.widened(self.arrays.total(steps)) for steps in self.steps[1:])
        parts = (self.integrals.noise, self.integrals.variance)
        return tuple(
            self.arrays.xp.reshape(part[self.layout.index, self.level, ...], (1, -1))
            for part in parts
        )

    @once
    def law(self) -> Law:
        noise, variance = self._totals
        return conditional_law(self.arrays, noise, variance, self.layout.plan.correlation)

    @property
    def lognormal_end(self) -> Array:
        return self.arrays.widened(self.log_ratios[-1:, :])

    @once
    def own_noise(self) -> OwnNoise:
        deviation, so_far = self.law.deviation, self._running(2)
        normal = (self.lognormal_end - self.law.log_forward) / deviation + deviation / 2
        scale = self.arrays.xp.astype((1 - self.layout.plan.rho**2) / deviation, so_far.dtype)
        return OwnNoise(normal, so_far * scale, None)

    def _variance_factors(self, points: Ints) -> Array:
        """Return the variance over xi, at some grid points."""
        assert self.paths is not None
        plain, layout = self.backend.arrays, self.layout
        factors = plain.rows(by_path(plain, self.paths.variance), points)
        if self.steps is None:
            return factors
        # Within a span, the variance moves in proportion to its integral.
        spans = np.minimum(layout.rows(layout.grid[points], layout.times), len(layout.times) - 2)
        before = plain.rows(_steps(plain, self.paths.running[1, ...]), spans)
        slopes = self.arrays.constant(factors / plain.xp.maximum(before, LEAST_VARIANCE))
        changes = self.arrays.rows(self.steps[2], spans) - self.arrays.constant(before)
        return self.arrays.constant(factors) + slopes * changes

    @once
    def cell_variances(self) -> tuple[Array, Floats]:
        variances = self.scenario.cell_variances
        return self._variance_factors(np.arange(len(variances))), variances

    def spot_variances(self, times: Floats) -> Array:
        points = self.layout.rows(times, self.layout.grid)
        factors = self.arrays.widened(self._variance_factors(points))
        return factors * self.arrays.column(self.layout.forward_variances[points], factors)

    def integrated_variance(self, start: float) -> Array:
        if not start:
            return self._totals[1]
        before = self.arrays.rows(self._running(2), self.rows(np.array([start])))
        return self._totals[1] - self.arrays.widened(before)

    @once
    def controls(self) -> list[Array]:
        plan, end = self.layout.plan, self.integrals.driver[None, :]
        if not plan.conditional:
            return []
        rows = level_controls(self.arrays.xp, plan, self.integrals, self.layout.index, self.level)
        return rows if self.level else [end * end - 1, *rows]

    @once
    def pieces(self) -> Sequence[Array]:
        assert self.paths is not None
        running = self.paths.log_spot, self.paths.running[0, ...], self.paths.running[1, ...]
        return [_steps(self.arrays, part) for part in running]

    def tangents(self) -> Tangents:
        assert self.layout.buckets is not None
        moves, noise, variance = self.pieces
        # A move is its noise, which grows like the vol, less half of its variance.
        by_span = moves - variance / 2, noise, 2 * variance
        return Tangents(self.layout.buckets, by_span, variance, np.arange(moves.shape[0]))

    def rebuilt(self, arrays: ArrayLibrary, pieces: Sequence[Array]) -> Self:
        return replace(self, arrays=arrays, steps=pieces)


def _steps(arrays: ArrayLibrary, running: Array) -> Array:
    return by_path(arrays, running[1:, ...] - running[:-1, ...])


@dataclass(frozen=True, eq=False)
class EulerSimulation:
    """One plan, and the models that it serves. Only a plan with one model can report paths."""

    plan: EulerPlan
    observations: Observations | None
    layouts: tuple[_Layout, ...]

    def paths(self, backend: Backend, samples: range) -> Iterator[tuple[int, int, ModelPaths]]:
        """See `PathSimulation`."""
        plan, arrays = self.plan, backend.arrays

        @cache
        def driver() -> Driver:
            normals = backend.normals(plan.stream, samples, Component.DRIVER, plan.steps).mT
            return Driver(
                self.layouts[0].grid, mirrored(arrays, normals) if plan.conditional else normals
            )

        integrals = backend.integrals(plan, samples) if self.observations is None else None
        for level, held in enumerate(self._by_level):
            paths = None
            if self.observations is not None:
                paths = backend.trajectories(held, self.observations, samples)
                integrals = paths.integrals
            assert integrals is not None
            for layout in self.layouts:
                common = arrays, backend, plan.stream, samples, layout.scenario, driver
                yield layout.number, level, _EulerPaths(*common, layout, level, integrals, paths)

    @once
    def _by_level(self) -> list[EulerPlan]:
        strides = self.plan.strides
        return [replace(self.plan, strides=strides[: level + 1]) for level in range(len(strides))]


def euler_simulations(
    models: Sequence[Dynamics],
    timeline: Timeline,
    steps: int,
    sampling: Sampling,
    make_plan: Callable[[list[Scenario], Sampling], EulerPlan],
) -> list[EulerSimulation]:
    """See `Scheme.path_simulations`."""
    (maturity, needs), buckets = timeline, sampling.buckets
    groups: dict[object, list[int]] = {}
    for number, model in enumerate(models):
        key = model.kernel, model.elapsed, not sampling.controlled and model.rho
        alone = needs.times or needs.grid or (buckets and number == 0)
        groups.setdefault(number if alone else key, []).append(number)

    simulations = []
    for numbers in groups.values():
        first = models[numbers[0]]
        with_buckets = buckets and numbers[0] == 0
        grid = even_times(maturity - first.elapsed, steps)
        before = None if needs.times else even_times(maturity, steps)
        scenarios = [models[number].on(grid, before) for number in numbers]
        plan = make_plan(scenarios, sampling)
        times = _reported_times(first, needs, grid, with_buckets)
        observations = pieces = None
        if len(times):
            observations = make_observations(
                first.xi, grid + first.elapsed, times + first.elapsed, with_variance=needs.variance
            )
            observations = replace(observations, with_integrals=needs.integrals or with_buckets)
        if with_buckets and isinstance(first.xi, ForwardVariance):
            pieces = Buckets.of(first.xi, grid, times)
        levels = np.zeros(0)
        if needs.variance:
            factors = first.curve_factors(grid)
            levels = variance_at(first.xi, grid + first.elapsed) * np.append(factors, factors[-1])
        shared = grid, times, levels, pieces
        layouts = (
            _Layout(number, s, replace(plan, rho=s.model.rho), index, *shared)
            for index, (number, s) in enumerate(zip(numbers, scenarios, strict=True))
        )
        simulations.append(EulerSimulation(plan, observations, tuple(layouts)))
    return simulations


def _reported_times(model: Dynamics, needs: Needs, grid: Floats, buckets: bool) -> Floats:
    """Return the simulated times that paths are reported at; none if I and Q are enough."""
    fixings = np.maximum(np.array(needs.times) - model.elapsed, 0)
    parts = [snapped(fixings, grid[-1], len(grid) - 1), *[grid] * needs.grid]
    if buckets and isinstance(model.xi, ForwardVariance):
        parts += [grid[edges_beside_knots(model.xi, grid)], grid[-1:]]
    times = np.concatenate(parts)
    return np.union1d(times, grid[[0, -1]]) if len(times) else times
