"""`Hybrid` and `Exact`, the two schemes that give whole paths of the spot and the variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats, round_up
from roughpricer.model.kernels import GammaKernel, Kernel, VolterraKernel
from roughpricer.schemes.hybrid.covariance import MAX_KAPPA, semidefinite_cholesky
from roughpricer.schemes.hybrid.euler import EulerScheme
from roughpricer.schemes.hybrid.filters import Filter, exact_terms, hybrid_terms, with_true_cells


@dataclass(frozen=True)
class Hybrid(EulerScheme):
    """The hybrid scheme of Bennedsen, Lunde and Pakkanen [1]_.

    The `kappa` cells nearest the kernel's singularity are Wiener integrals of a power function,
    drawn exactly. The rest is a Riemann sum. It gives true paths, at sizes that you fix.

    Parameters
    ----------
    kappa : int
        The number of exact cells, from 0 to 32.
    points : {"optimal", "forward"}
        Where the Riemann sum reads the kernel in each cell: at the point that minimises the mean
        square error, or at the far end. ``Hybrid(0, "forward")`` is the plain Riemann sum.

    References
    ----------
    .. [1] M. Bennedsen, A. Lunde and M. S. Pakkanen, "Hybrid scheme for Brownian
       semistationary processes", arXiv 1507.03004.
    """

    name = "hybrid"
    most_steps = 65_536

    kappa: int = 1
    points: str = "optimal"

    def __post_init__(self) -> None:
        check.assign(self, kappa=check.whole("kappa", self.kappa, 0, MAX_KAPPA))
        check.one_of("points", self.points, ("optimal", "forward"))

    @property
    def has_small_error(self) -> bool:
        """Whether the Euler step is the only bias that matters."""
        return self.kappa > 0 and self.points == "optimal"

    def pilot(self) -> dict[str, Any]:
        return {"scheme": Hybrid(), "paths": 2**17, "steps": 256}

    def step_cost(self, steps: Any) -> Any:
        """Count the further exact cells."""
        return 1 + max(self.kappa - 1, 0) / 3

    def truncated_filter(self, kernel: Kernel, steps: int, dt: float) -> Filter:
        return Filter(steps, *hybrid_terms(kernel, self.kappa, self.points, steps, dt))

    def stationary_filter(self, kernel: Kernel, steps: int, dt: float, lags: int) -> Filter:
        """Round the history up, as the stream yields four cells at a time."""
        terms = hybrid_terms(kernel, self.kappa, self.points, lags, dt)
        return Filter(steps, *terms, history=round_up(lags, 4))

    @property
    def residual_normals(self) -> int:
        return self.kappa

    def moved_weights(self, kernel: VolterraKernel, steps: int, horizon: float) -> Floats:
        if self.points == "optimal":
            return super().moved_weights(kernel, steps, horizon)
        return hybrid_terms(kernel, self.kappa, self.points, steps, 1.0, horizon)[0]

    def _with_decay(self, process: Filter, kernel: GammaKernel) -> Filter:
        if self.points == "optimal":
            return with_true_cells(process, kernel)
        return super()._with_decay(process, kernel)

    def _compensated(self, process: Filter, kernel: VolterraKernel) -> Floats:
        if self.kappa:
            return process.variances
        # A Riemann sum alone takes the model's variances, as in the paper, so E[v] misses xi.
        return kernel._variances(np.arange(1.0, process.steps + 1))


@dataclass(frozen=True)
class Exact(EulerScheme):
    """Exact simulation on the grid, by the Cholesky factor of the joint covariance.

    It costs ``steps**2`` a path and takes at most 4,096 steps. Use it to check `Hybrid`.
    The spot still moves by the Euler step.
    """

    name = "exact"
    most_steps = 4_096

    def pilot(self) -> dict[str, Any]:
        """Return the hybrid scheme's pilot, which is cheaper."""
        return Hybrid().pilot()

    def step_cost(self, steps: Any) -> Any:
        """Count the dense factor."""
        return 1 + steps / 200

    def truncated_filter(self, kernel: Kernel, steps: int, dt: float) -> Filter:
        weights, dense = exact_terms(kernel, steps, dt)
        return Filter(steps, weights, dense=dense)

    def stationary_filter(self, kernel: Kernel, steps: int, dt: float, lags: int) -> Filter:
        """Factor the covariance, which needs no look back."""
        points = np.arange(steps + 1)
        covariance = kernel.autocovariance(dt * points)[np.abs(points[:, None] - points)]
        dense = semidefinite_cholesky(covariance, kernel.variance())
        return Filter(steps, np.zeros(1), dense=dense, history=4)
