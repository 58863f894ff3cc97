"""Kernels g(x) = x**alpha L(x) of Brownian semistationary processes, and their moments.

With unit volatility, such a process is ``X(t) = integral of g(t - s) dW(s)`` over all s < t. The
*truncated* process integrates from s = 0 only. Rough Bergomi's Y is a truncated one, with ``alpha =
hurst - 1/2``. Examples are numbered as in Bennedsen, Lunde and Pakkanen, arXiv 1507.03004.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from roughpricer import _checks as check
from roughpricer._arrays import Floats

_LOG_REACH = 200.0  # quadrature covers x from exp(-200) to exp(200); power tails are added on
#: Gauss-Legendre nodes for each panel, which spans a factor of at most e in x.
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(12)


def graded_rule(log_low: float, log_high: float) -> tuple[Floats, Floats]:
    """Return quadrature nodes and weights on panels of equal width in log x.

    Powers and logarithms are smooth in log x, so one rule serves both a singularity at 0 and a
    slow tail.
    """
    edges = np.linspace(log_low, log_high, max(1, math.ceil(log_high - log_low)) + 1)
    half = np.diff(edges)[:, None] / 2
    nodes = np.exp(edges[:-1, None] + half * (_PANEL_NODES + 1))
    return nodes.ravel(), (nodes * half * _PANEL_WEIGHTS).ravel()


def _integrate_from_zero(integrand: Callable[[Floats], Floats], upper: float = math.inf) -> float:
    """Integrate a function that is close to a power at both ends; inf if that diverges.

    Past each end of the quadrature, ``x f(x)`` is taken to keep falling by the factor ``inner /
    outer`` for each unit of log x. The integral of that tail is ``outer / log(inner / outer)``.
    """
    log_upper = min(math.log(upper), _LOG_REACH)
    nodes, weights = graded_rule(-_LOG_REACH, log_upper)
    with np.errstate(over="ignore", under="ignore"):
        total = float(integrand(nodes) @ weights)
        ends = (-_LOG_REACH, _LOG_REACH) if math.isinf(upper) else (-_LOG_REACH,)
        for end in ends:
            points = np.exp([end - math.copysign(1, end), end])
            inner, outer = integrand(points) * points
            # A tail under rounding is left out. One that falls only by rounding diverges.
            if abs(outer) > 1e-18 * abs(total):
                total += outer / math.log(inner / outer) if inner > outer * (1 + 1e-9) else math.inf
    return total


def checked_alpha(alpha: object) -> float:
    """Return a roughness index, if it is in (-1/2, 1/2)."""
    return check.real("alpha", alpha, -0.5, 0.5, low_open=True, high_open=True)


@dataclass(frozen=True)
class Kernel(ABC):
    """A kernel ``g(x) = x**alpha * L(x)``, with L slowly varying at 0. Call it to read g.

    Its moments are those of ``X(t) = integral of g(t - s) dW(s)``, over all s < t. That process is
    stationary, and exists if the square of g is integrable.

    Parameters
    ----------
    alpha : float
        The roughness index, in (-1/2, 1/2).
    """

    alpha: float

    def __post_init__(self) -> None:
        check.assign(self, alpha=checked_alpha(self.alpha))

    @abstractmethod
    def _slowly_varying(self, x: Floats) -> Floats:
        """Return L(x)."""

    def __call__(self, x: ArrayLike) -> Floats:
        """Return g(x), for x > 0."""
        points = np.asarray(x, dtype=np.float64)
        return points**self.alpha * self._slowly_varying(points)

    def variance(self, time: float = math.inf) -> float:
        """Return the integral of g**2 from 0 to `time`.

        Parameters
        ----------
        time : float, optional
            With a time, this is the variance at that time of the truncated process, whose integral
            starts at 0. Without, it is the stationary variance.

        Returns
        -------
        float
            Infinite if the kernel has no stationary process.
        """
        return self._variance(time if time == math.inf else check.positive("time", time))

    def autocovariance(self, lag: ArrayLike) -> Any:
        """Return the covariance of X(t) and X(t + lag): a float, or an array for an array."""
        variance = self.variance()
        if math.isinf(variance):
            raise check.InputError(
                f"{self} has no stationary process, as its square is not integrable; "
                "use a kernel that decays faster than x**-0.5"
            )
        return _at_lags(self._autocovariance, lag, variance)

    def variogram(self, lag: ArrayLike) -> Any:
        """Return E[(X(t + lag) - X(t))**2]: a float, or an array for an array."""
        return _at_lags(self._variogram, lag, 0.0)

    def _variance(self, time: float) -> float:
        return _integrate_from_zero(lambda x: self(x) ** 2, time)

    def _autocovariance(self, lag: float) -> float:
        return _integrate_from_zero(lambda x: self(x) * self(x + lag))

    def _variogram(self, lag: float) -> float:
        # Twice (variance - autocovariance) would cancel at short lags.
        return self._variance(lag) + _integrate_from_zero(lambda x: (self(x + lag) - self(x)) ** 2)


def _at_lags(moment: Callable[[float], float], lag: ArrayLike, at_zero: float) -> Any:
    lags = np.abs(check.reals("lag", np.ravel(lag)))
    return np.reshape([moment(h) if h else at_zero for h in lags.tolist()], np.shape(lag))[()]


@dataclass(frozen=True)
class PowerKernel(Kernel):
    """The kernel ``x**alpha`` of rough Bergomi.

    It has no stationary process, so only the truncated one can be simulated. Its variogram is the
    limit long after the start, which is that of fractional Brownian motion.

    Parameters
    ----------
    alpha : float
        The roughness index, in (-1/2, 1/2).
    """

    def _slowly_varying(self, x: Floats) -> Floats:
        return np.ones_like(x)

    def _variance(self, time: float) -> float:
        return float(self._variances(np.asarray(time)))

    def _variances(self, times: Floats) -> Floats:
        """Return the integral of g**2 from 0 to each time."""
        return times ** (2 * self.alpha + 1) / (2 * self.alpha + 1)

    def _integrals(self, times: Floats) -> Floats:
        """Return the integral of g from 0 to each time."""
        return times ** (self.alpha + 1) / (self.alpha + 1)

    def _scaled_integrals(self, units: Floats, times: Floats, power: int) -> Floats:
        """Integrate ``(x**alpha L(unit x))**power`` from 0 to each time, with a row for each unit.

        This measures time in each of `units`, such as several maturities, so that they can share
        one grid from 0 to 1.
        """
        shape = power * self.alpha + 1
        return np.broadcast_to(times**shape / shape, (len(units), *times.shape))

    def _variogram(self, lag: float) -> float:
        alpha = self.alpha
        scale = math.gamma(alpha + 1) ** 2 / math.gamma(2 * alpha + 2) / math.cos(math.pi * alpha)
        return float(scale * lag ** (2 * alpha + 1))


@dataclass(frozen=True)
class GammaKernel(Kernel):
    """The kernel ``x**alpha * exp(-decay * x)``, whose process has the Matérn covariance.

    It is Example 2.3 of Bennedsen, Lunde and Pakkanen.

    Parameters
    ----------
    alpha : float
        The roughness index, in (-1/2, 1/2).
    decay : float
        The positive rate of mean reversion.

    Examples
    --------
    >>> GammaKernel(alpha=0.0, decay=2.0).variance()
    0.25
    """

    decay: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check.assign(self, decay=check.positive("decay", self.decay))

    def _slowly_varying(self, x: Floats) -> Floats:
        return np.exp(-self.decay * x)

    def _variance(self, time: float) -> float:
        return float(self._variances(np.asarray(time)))

    def _variances(self, times: Floats) -> Floats:
        return _lower_gamma(2 * self.alpha + 1, 2 * self.decay, times)

    def _integrals(self, times: Floats) -> Floats:
        return _lower_gamma(self.alpha + 1, self.decay, times)

    def _scaled_integrals(self, units: Floats, times: Floats, power: int) -> Floats:
        shape = power * self.alpha + 1
        rates = power * self.decay * units[:, None]
        integrate = (
            _lower_gamma_series if rates.max() * times.max() < _SERIES_REACH else _lower_gamma
        )
        return integrate(shape, rates, times.ravel()).reshape(-1, *times.shape)

    def _autocovariance(self, lag: float) -> float:
        order = self.alpha + 0.5
        scale = math.gamma(self.alpha + 1) / math.sqrt(math.pi)
        return float(
            scale * (lag / (2 * self.decay)) ** order * special.kv(order, self.decay * lag)
        )


#: Kummer's series needs more terms as rate times time grows. Past this, SciPy's function is used.
_SERIES_REACH = 40.0


def _lower_gamma(shape: float, rate: Floats | float, times: Floats) -> Floats:
    """Return the integral of ``x**(shape - 1) exp(-rate x)`` from 0 to each time."""
    return np.asarray(math.gamma(shape) * special.gammainc(shape, rate * times) / rate**shape)


def _lower_gamma_series(shape: float, rates: Floats, times: Floats) -> Floats:
    """Return `_lower_gamma` for a column of rates, as one matrix product by Kummer's series."""
    reach = rates.max() * times.max()
    # The terms fall like Poisson weights of mean `reach`, so nine standard deviations hold all.
    terms = int(reach + 9 * reach**0.5 + 9)
    of_rates = np.cumprod(rates / (shape + np.arange(terms)), axis=1) / rates
    of_times = np.empty((terms, len(times)))
    of_times[0] = times**shape
    for term in range(1, terms):
        np.multiply(of_times[term - 1], times, out=of_times[term])
    return np.asarray(of_rates @ of_times * np.exp(-rates * times))


#: The kernels of the pricing model. Their L is an exponential, so their private methods have closed
#: forms that take arrays of times.
VolterraKernel = PowerKernel | GammaKernel


def volterra_kernel(hurst: float, decay: float = 0.0) -> VolterraKernel:
    """Return the model's kernel divided by sqrt(2 H), which is ``x**(H - 1/2) exp(-decay x)``."""
    # A tinier hurst would round alpha to -1/2, and a tinier decay changes nothing.
    alpha = max(hurst, 1e-12) - 0.5
    return GammaKernel(alpha, decay) if decay > 1e-12 else PowerKernel(alpha)


@dataclass(frozen=True)
class PowerLawKernel(Kernel):
    """The kernel ``x**alpha * (1 + x)**(beta - alpha)``, with a tail like ``x**beta``.

    Its process has long memory for beta > -1. It is Example 2.4 of Bennedsen, Lunde and Pakkanen.

    Parameters
    ----------
    alpha : float
        The roughness index, in (-1/2, 1/2).
    beta : float
        The power of the tail, below -1/2.
    """

    beta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check.assign(self, beta=check.real("beta", self.beta, high=-0.5, high_open=True))

    def _slowly_varying(self, x: Floats) -> Floats:
        return (1 + x) ** (self.beta - self.alpha)

    def _variance(self, time: float) -> float:
        head = 2 * self.alpha + 1
        tail = -2 * self.beta - 1
        return float(special.beta(head, tail) * special.betainc(head, tail, 1 / (1 + 1 / time)))


@dataclass(frozen=True)
class CustomKernel(Kernel):
    """The kernel ``x**alpha * slowly_varying(x)``. Its moments come from quadrature.

    Parameters
    ----------
    alpha : float
        The roughness index, in (-1/2, 1/2).
    slowly_varying : callable
        L(x) for an array of x > 0: finite, smooth and slowly varying at 0.

    Examples
    --------
    >>> kernel = CustomKernel(0.0, lambda x: np.exp(-2 * x))
    >>> round(kernel.variance(), 10)
    0.25
    """

    slowly_varying: Callable[[Floats], ArrayLike]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._slowly_varying(np.array([0.5, 1.0]))

    def _slowly_varying(self, x: Floats) -> Floats:
        try:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                values = np.asarray(self.slowly_varying(x), dtype=np.float64)
            values = np.broadcast_to(values, x.shape)
        except (TypeError, ValueError) as error:
            raise check.InputTypeError(
                "slowly_varying must be a function from an array of x to an array of the same "
                f"shape, such as lambda x: np.exp(-x); got {check.shown(self.slowly_varying)}"
            ) from error
        if (bad := ~np.isfinite(values)).any():
            raise check.InputError(
                f"slowly_varying({x[bad].flat[0]:g}) is {values[bad].flat[0]}; "
                "it must be finite for every x > 0"
            )
        return values
