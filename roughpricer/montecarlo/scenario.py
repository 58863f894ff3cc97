"""One maturity of a model, perhaps bumped: the unit that every scheme plans for."""

from dataclasses import dataclass
from typing import Self

from roughpricer._arrays import Floats
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.curve import cell_variances
from roughpricer.schemes.grids import Grid
from roughpricer.schemes.kernels import PowerKernel, VolterraKernel, volterra_kernel


@dataclass(frozen=True, eq=False)
class Scenario:
    """The model up to one maturity, on one grid. Scenarios in a run share random numbers."""

    kernel: VolterraKernel
    eta: float
    rho: float
    maturity: float
    cell_variances: Floats  # the integral of xi over each cell

    @classmethod
    def of(cls, model: RoughBergomi, maturity: float, grid: Grid) -> Self:
        """Return a model as it is."""
        kernel = volterra_kernel(model.hurst, model.decay)
        variances = cell_variances(model.xi, maturity * grid.edges)
        return cls(kernel, model.eta, model.rho, maturity, variances)

    @property
    def hurst(self) -> float:
        """The Hurst exponent."""
        return self.kernel.alpha + 0.5

    @property
    def decay(self) -> float:
        """The kernel's rate of decay, per year."""
        return 0.0 if isinstance(self.kernel, PowerKernel) else self.kernel.decay

    @property
    def mean_vol(self) -> float:
        """The root of the mean of xi, which is a variance swap's fair vol."""
        return float((self.cell_variances.sum() / self.maturity) ** 0.5)

    @property
    def vol_of_vol(self) -> float:
        """The volatility of variance when time is in units of the maturity: eta T**H."""
        return float(self.eta * self.maturity**self.hurst)

    @property
    def kernel_maturity(self) -> float:
        """The maturity that the convolution depends on. A power kernel's serves all maturities."""
        return 1.0 if isinstance(self.kernel, PowerKernel) else self.maturity
