"""The model as the schemes see it: its kernel and link, perhaps bumped, and laid on a time grid."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, Self, cast

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats
from roughpricer._parallel import once
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import Curve, ForwardVariance, cell_variances
from roughpricer.model.hermite import Expansion, matching_lognormal_std
from roughpricer.model.kernels import PowerKernel, VolterraKernel, volterra_kernel
from roughpricer.model.links import Link, as_link
from roughpricer.model.sliding import slid_variances

#: Under a link, a standard deviation of log v above this leaves much of the variance's mean in rare
#: paths. A run then needs about `_ENOUGH_PATHS` for its standard errors to be trusted.
_HEAVY_TAIL = 2.0
_ENOUGH_PATHS = 2**18


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A model's parameters, and the kernel, link and curve that the schemes derive from them.

    Unlike `RoughBergomi` it checks nothing, as a bump may pass the limits that users have. Below, y
    is the exponent ``eta Y(t)`` of the variance, and the driver is the Brownian motion behind Y.
    """

    hurst: float
    eta: float
    rho: float
    xi: Curve
    decay: float
    link: Link | None = None
    #: A move of the driver today, which adds move * kernel(t) to y(t).
    driver_move: float = 0.0
    #: Years that have gone by with nothing happening. Simulated time starts then.
    elapsed: float = 0.0

    @classmethod
    def of(cls, model: RoughBergomi) -> Self:
        """Return the dynamics of a user's model, with no bump."""
        return replace(cls(**vars(model)), link=as_link(model.link))

    def with_(self, name: str, value: Any) -> Self:
        """Return the model with one parameter replaced."""
        return replace(self, **{name: value})

    def __getstate__(self) -> dict[str, Any]:
        # A user's function may not pickle, and workers read only a scenario's cell variances.
        return vars(self) | {"xi": None, "link": None, "key": None}

    @once
    def key(self) -> Hashable:
        """A key that is equal for equal models. A user's function is equal only to itself."""
        is_function = callable(self.xi) and not isinstance(self.xi, ForwardVariance)
        # A bound method compares by its owner's identity, and keeps that from being reused.
        curve = cast(Any, self.xi).__call__ if is_function else self.xi
        return curve, *(getattr(self, field.name) for field in fields(self) if field.name != "xi")

    @once
    def kernel(self) -> VolterraKernel:
        """The Volterra kernel K, without its factor sqrt(2 H)."""
        return volterra_kernel(self.hurst, self.decay)

    def exponent_std(self, time: float) -> float:
        """Return the standard deviation of y = eta Y at a time."""
        return self.eta * math.sqrt(2 * self.hurst * self.kernel.variance(time))

    def log_variance_std(self, time: float) -> float:
        """Return the standard deviation of log v at a time.

        Under a link it is that of the lognormal variance with the same first two moments.
        """
        std = self.exponent_std(time)
        return std if self.link is None else matching_lognormal_std(self.link, std)

    def cell_variance(self, maturity: float, steps: int) -> float:
        """Return the variance of log v that arises within one cell of an even grid."""
        if not self.eta:
            return 0.0
        within = self.exponent_std(maturity / steps) / self.exponent_std(maturity)
        return (within * self.log_variance_std(maturity)) ** 2

    def warn_of_link(self, maturity: float, paths: int) -> None:
        """Warn if a link's tails are too heavy for this many paths to give sound errors."""
        if (
            self.link is not None
            and paths < _ENOUGH_PATHS
            and self.log_variance_std(maturity) > _HEAVY_TAIL
        ):
            check.warn(
                f"this link gives the variance a heavy tail, so errors from {paths:,} paths may be "
                f"too small, by up to a factor of 2 or 3; {_ENOUGH_PATHS:,} paths mend that"
            )

    def expansion(self, time: float) -> Expansion:
        """Return the link's Hermite series, which serves all times up to this one."""
        assert self.link is not None
        return Expansion(self.link, self.exponent_std(time))

    def driver_shifts(self, edges: Floats) -> Floats | float:
        """Return what the driver's move adds to y in each cell."""
        return self.driver_move * self.kernel_means(edges) if self.driver_move else 0.0

    def kernel_means(self, edges: Floats) -> Floats:
        """Return the kernel's mean over each cell."""
        return np.asarray(np.diff(self.kernel._integrals(edges)) / np.diff(edges))

    def curve_factors(self, edges: Floats) -> Floats:
        """Return what the driver's move multiplies xi by in each cell."""
        if not self.driver_move:
            return np.ones(len(edges) - 1)
        slopes = np.ones(len(edges) - 1)
        if self.link is not None:
            variances = 2 * self.hurst * self.kernel._variances((edges[1:] + edges[:-1]) / 2)
            slopes = self.expansion(float(edges[-1])).slopes(self.eta * np.sqrt(variances))[0, 0]
        return np.exp(self.driver_shifts(edges) * slopes)

    def on(self, edges: Floats, before: Floats | None = None) -> "Scenario":
        """Return the model on a grid, given the edges of its cells in simulated time.

        For theta, `before` gives the first cells' edges as they were with no time elapsed. The
        variances of those cells then move smoothly as time passes: see `slid_variances`.
        """
        variances = cell_variances(self.xi, edges + self.elapsed)
        if self.elapsed and before is not None and isinstance(self.xi, ForwardVariance):
            count = len(before) - 1
            variances[:count] = slid_variances(self.xi, before, edges[: count + 1] + self.elapsed)
        return Scenario(self, float(edges[-1]), variances * self.curve_factors(edges))

    def up_to(self, maturity: float, steps: int) -> "Scenario":
        """Return the model on a grid of equal cells, from now to the maturity."""
        shares = np.linspace(0, 1, steps + 1)
        return self.on(maturity * shares, (maturity + self.elapsed) * shares)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A model up to one maturity, on one grid. Scenarios in a run share random numbers."""

    model: Dynamics
    maturity: float
    cell_variances: Floats  # the integral of xi over each cell

    @property
    def hurst(self) -> float:
        """The kernel's Hurst exponent, which is kept above 0."""
        return self.model.kernel.alpha + 0.5

    @property
    def mean_vol(self) -> float:
        """The root of the mean of xi, which is a variance swap's fair vol."""
        return float((self.cell_variances.sum() / self.maturity) ** 0.5)

    @property
    def vol_of_vol(self) -> float:
        """The volatility of variance when time is in units of the maturity: eta T**H."""
        return float(self.model.eta * self.maturity**self.hurst)

    @property
    def kernel_maturity(self) -> float:
        """The maturity that the convolution depends on. A power kernel's serves all maturities."""
        return 1.0 if isinstance(self.model.kernel, PowerKernel) else self.maturity
