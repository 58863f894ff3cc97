"""What a backend needs to run the hybrid or the exact scheme, which both take the Euler step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.numerics.lookup import SPACING
from roughpricer.numerics.stream import Stream
from roughpricer.paths.terminal import TILTS
from roughpricer.schemes.hybrid.exponentials import Exponentials, fit_exponentials
from roughpricer.schemes.hybrid.filters import Filter
from roughpricer.statistics.moments import Layout, distinct_products

#: Q, I, the conditional forward and the exponential martingales: (M6) of docs/method.md.
CONTROLS_PER_LEVEL = 3 + len(TILTS)
#: The GPU keeps every level's sums in registers.
MAX_LEVELS = 3


@dataclass(frozen=True, eq=False)
class EulerPlan:
    """One batch of normals, and the scenarios that it serves.

    With y the filter's output delayed by one cell, so that y[0] = 0, a scenario's volatility in
    cell j integrates to ``cell_vols[j] * exp(log_compensators[j] + vol_of_vol * y[j])``.

    A *sample* is one draw of the stream. In a conditional plan it is an antithetic pair of paths,
    and I integrates the volatility against the driver. Otherwise it is one path, and I integrates
    against the spot's whole noise. Q is the integrated variance.

    A *level* holds the random factor of the volatility still for `stride` cells. That is the Euler
    scheme on a coarser grid, on the same path. Strides are rising powers of two from 1 to 64.
    """

    process: Filter
    stream: Stream
    conditional: bool
    rho: float
    strides: tuple[int, ...]
    vol_of_vols: Floats  # (scenarios,)
    log_compensators: Floats  # (scenarios, steps + 1)
    cell_vols: Floats  # (scenarios, steps)
    #: Under a link, the exponential gives way to ``tables[scenario, j]`` at ``reaches[j] * y[j]``.
    tables: Floats | None = None  # (scenarios, steps + 1, nodes, 1)

    @cached_property
    def reaches(self) -> Floats:
        """The factor that turns the process at each grid point into a table position, in nodes."""
        # Far ahead of a strong decay, nothing at all is known of the process.
        stds = np.sqrt(np.maximum(self.process.variances, 1e-30))
        return np.append(0.0, 1 / (SPACING * stds))

    @property
    def steps(self) -> int:
        """The number of cells."""
        return self.process.steps

    @property
    def scenarios(self) -> int:
        """The number of scenarios: maturities, or bumped models."""
        return len(self.vol_of_vols)

    @property
    def paths_per_sample(self) -> int:
        """The number of paths in a sample."""
        return 2 if self.conditional else 1

    @property
    def correlation(self) -> float:
        """The correlation between the spot's noise and the integrator of I."""
        return self.rho if self.conditional else 1.0

    @property
    def mix(self) -> tuple[float, float]:
        """The weights of the driver and of the orthogonal noise in the spot's Brownian motion."""
        return self.rho, float(np.sqrt(1 - self.rho**2))

    @property
    def controls(self) -> int:
        """The number of control variates: W(T)**2 - T, and a set for each level."""
        return 1 + CONTROLS_PER_LEVEL * len(self.strides) if self.conditional else 0

    @property
    def layout(self) -> Layout:
        """The layout of the `Moments` of the plan's options."""
        return Layout(1 + self.controls, scramblings=1, levels=len(self.strides))

    def products(self, strikes: int) -> tuple[Ints, Ints]:
        """Return `distinct_products` for these strikes and the digital that follows them."""
        return distinct_products(self.layout, 1 + self.controls + (strikes + 1) * len(self.strides))

    @cached_property
    def mean_variances(self) -> Floats:
        """E[Q] for each scenario: the integral of xi, but for the Riemann sum's level error."""
        if self.tables is not None:
            return np.asarray((self.cell_vols**2).sum(axis=1))
        excess = self.log_compensators[:, :-1].copy()
        excess[:, 1:] += np.outer(self.vol_of_vols**2, self.process.variances[:-1])
        return np.asarray((self.cell_vols**2 * np.exp(2 * excess)).sum(axis=1))

    @cached_property
    def exponentials(self) -> Exponentials:
        """The filter's weights in recursive form."""
        return fit_exponentials(self.process, self.stream.dtype)


class Report(NamedTuple):
    """The grid points at which whole paths are reported, and what puts them in users' units."""

    points: Array
    #: At those points: the part of the forward that the model moves, the rest of it, and xi.
    forwards: Array
    escrows: Array
    forward_variances: Array
    #: Y over the filter's output, and the standard deviation of an increment.
    volterra_scale: Array
    root_dt: Array


@dataclass(frozen=True, eq=False)
class PathPlan:
    """The plan of independent paths of one scenario. It ignores the seed in its stream."""

    euler: EulerPlan
    report: Report
    #: The precision of the results, which may be above that of the stream.
    dtype: str


@dataclass(frozen=True, eq=False)
class Observations:
    """The times at which paths are reported, as rows. Row 0 is time 0.

    Rows ``starts[j]`` to ``starts[j + 1]`` lie in cell j, or at its end. Each is a point on a
    Brownian bridge from the row or grid point before it to the cell's end::

        x = end + pulls[row] * (before - end) + stds[row] * cell's vol * bridge[draws[row]]
    """

    starts: Ints  # (steps + 1,)
    pulls: Floats  # (rows,)
    stds: Floats  # (rows,)
    draws: Ints  # (rows,)
    with_variance: bool
    with_integrals: bool = False

    @property
    def rows(self) -> int:
        """The number of times."""
        return len(self.pulls)

    @property
    def variance_rows(self) -> int:
        """The number of times at which the variance is reported."""
        return len(self.starts) if self.with_variance else 0

    @property
    def integral_rows(self) -> int:
        """The number of times at which I and Q so far are reported."""
        return self.rows if self.with_integrals else 0

    @property
    def bridge_draws(self) -> int:
        """The number of bridge normals in a sample."""
        return int(np.count_nonzero(self.stds))


@dataclass(frozen=True, eq=False)
class Integrals:
    """All that a European option needs of each path. The axis `pair` has a sample's paths."""

    noise: Array  # I: (scenarios, levels, pair, samples)
    variance: Array  # Q: (scenarios, levels, pair, samples)
    driver: Array  # the driver's end point, scaled to unit variance: (samples,)

    @classmethod
    def from_totals(cls, totals: Array, driver: Array) -> Self:
        """Read the layout that kernels write: (scenarios, levels, I or Q, pair, samples)."""
        return cls(totals[:, :, 0, ...], totals[:, :, 1, ...], driver)


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The paths of a plan with one scenario, on its coarsest level. Time runs down the rows."""

    log_spot: Array  # log(S / forward): (rows, pair, samples)
    variance: Array  # v / xi on the grid: (steps + 1, pair, samples), or no rows if not wanted
    running: Array  # I and Q up to each row: (2, rows, pair, samples), or no rows if not wanted
    integrals: Integrals
