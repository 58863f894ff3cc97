"""Simulated paths, as contracts read them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from roughpricer._arrays import Floats, Reals
from roughpricer.backends import euler_payoffs
from roughpricer.backends.euler_plan import Integrals, Trajectories
from roughpricer.backends.interface import Backend
from roughpricer.backends.stream import Component
from roughpricer.model.black import TINY_DEVIATION
from roughpricer.model.market import Market
from roughpricer.pricing.scenarios import Timeline, View


@dataclass(frozen=True, eq=False)
class SimulatedBatch:
    """See `Batch`. The columns are all samples' first sides, then their second sides."""

    view: View
    timeline: Timeline
    market: Market
    spot: float
    integrals: Integrals
    paths: Trajectories | None
    backend: Backend
    samples: range

    @property
    def grid(self) -> Floats:
        """The times of the Euler scheme."""
        return self.timeline.grid

    @property
    def integrated_variance(self) -> Floats:
        """The integral of the variance up to the maturity."""
        return np.ravel(self.integrals.variance[self.view.index, 0])

    @cached_property
    def law(self) -> tuple[Floats, Floats]:
        """The log forward and the deviation at maturity, given the variance's driver."""
        noise, exposure = self.integrals.noise[self.view.index, 0].ravel(), self.view.plan.exposure
        shift, deviation = euler_payoffs.conditional_law(noise, self.integrated_variance, exposure)
        return shift + np.log(self.forwards(self.grid[-1:])), np.maximum(deviation, TINY_DEVIATION)

    def forwards(self, times: Floats) -> Floats:
        """Return today's forwards, which move in proportion to the spot."""
        return np.asarray(self.market.forward(times) * (self.spot / self.market.spot))

    def log_ratios(self, times: Floats) -> Reals:
        """Return log(S / forward)."""
        assert self.paths is not None
        rows = self.timeline.rows(times, self.timeline.times)
        return self.paths.log_spot[rows].reshape(len(times), -1)

    def spots(self, times: Floats) -> Floats:
        """Return S."""
        ratios = np.exp(self.log_ratios(times), dtype=np.float64)
        return np.asarray(ratios * self.forwards(times)[:, None])

    def variances(self, times: Floats) -> Floats:
        """Return v at the last grid point up to each time."""
        assert self.paths is not None
        rows = self.timeline.rows(times, self.grid)
        factors = self.paths.variance[rows].reshape(len(times), -1)
        return np.asarray(factors * self.view.levels[rows][:, None])

    def cell_variances(self) -> Reals:
        """Return the variance of log S over each cell of the grid."""
        assert self.paths is not None
        factors, means = self.paths.variance[:-1], self.view.plan.cell_vols[0] ** 2
        return np.asarray(factors.reshape(len(means), -1) * means.astype(factors.dtype)[:, None])

    def survival(self, barrier: float, *, up: bool) -> Floats:
        """Return the chance that the spot never reaches a barrier, given it on the grid."""
        assert self.paths is not None
        rows = self.timeline.rows(self.grid, self.timeline.times)
        paths = replace(self.paths, log_spot=self.paths.log_spot[rows])
        means, levels = self.view.plan.cell_vols[0] ** 2, np.log(barrier / self.forwards(self.grid))
        chances = self.backend.survival(paths, means, levels, -1 if up else 1)
        return chances.ravel().astype(np.float64)

    def exponentials(self) -> Reals:
        """Return a standard exponential number for each cell, from two normals."""
        plan = self.view.plan
        normals = self.backend.normals(plan.stream, self.samples, Component.EXTREME, 2 * plan.steps)
        squares = normals.T**2
        return np.tile((squares[::2] + squares[1::2]) / 2, plan.sides)
