"""The schemes that a user chooses between."""

from dataclasses import dataclass

from roughpricer import _checks as check

MAX_KAPPA = 32
MAX_STEPS = 65_536
MAX_EXACT_STEPS = 4_096


@dataclass(frozen=True)
class Hybrid:
    """The hybrid scheme of Bennedsen, Lunde and Pakkanen [1]_.

    The `kappa` cells nearest the kernel's singularity are Wiener integrals of a power function,
    drawn exactly. The rest is a Riemann sum. The default is the right choice for pricing.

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

    kappa: int = 1
    points: str = "optimal"

    def __post_init__(self) -> None:
        check.assign(self, kappa=check.whole("kappa", self.kappa, 0, MAX_KAPPA))
        check.one_of("points", self.points, ("optimal", "forward"))


@dataclass(frozen=True)
class Exact:
    """Exact simulation on the grid, by the Cholesky factor of the joint covariance.

    It costs ``steps**2`` a path and takes at most 4,096 steps. Use it to check `Hybrid`.
    The spot still moves by the Euler step.
    """


Scheme = Hybrid | Exact


def checked_scheme(scheme: object) -> Scheme:
    """Return `scheme`, if it is one."""
    if isinstance(scheme, Hybrid | Exact):
        return scheme
    raise check.InputTypeError(f"scheme must be Hybrid(...) or Exact(), got {check.shown(scheme)}")


def most_steps(scheme: Scheme) -> int:
    """Return the largest number of steps that a scheme takes."""
    return MAX_EXACT_STEPS if isinstance(scheme, Exact) else MAX_STEPS


def checked_steps(steps: object, scheme: Scheme) -> int:
    """Return `steps`, if the scheme can take that many."""
    name = "steps of the Exact scheme" if isinstance(scheme, Exact) else "steps"
    return check.whole(name, steps, 1, most_steps(scheme))
