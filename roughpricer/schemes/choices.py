"""The schemes that a user chooses between."""

from dataclasses import dataclass

from roughpricer import _checks as check

MAX_KAPPA = 32
MAX_STEPS = 65_536
MAX_EXACT_STEPS = 4_096
MIN_AVERAGED_STEPS, MAX_AVERAGED_STEPS = 8, 2_048


@dataclass(frozen=True)
class Hybrid:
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


@dataclass(frozen=True)
class Averaged:
    """The averaged scheme, roughpricer's own, for prices of the continuous-time model.

    It drops what happens inside a cell, and puts its effect on the low moments back by formula.
    It needs tens of steps where `Hybrid` needs thousands, and takes from 8 to 2,048. It runs on
    scrambled Sobol points, and gives no paths. Runs to a tolerance use it by default.
    """


class Unchosen(Hybrid):
    """The default of `MonteCarlo.scheme`: `Hybrid` at fixed sizes, `Averaged` under a tolerance."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hybrid) and vars(self) == vars(other)

    __hash__ = Hybrid.__hash__


#: The schemes that simulate the process itself on a grid.
PathScheme = Hybrid | Exact
Scheme = PathScheme | Averaged


def scheme_name(scheme: Scheme) -> str:
    """Return the word for a scheme, as the command line spells it."""
    return "hybrid" if isinstance(scheme, Hybrid) else type(scheme).__name__.lower()


def checked_scheme(scheme: object) -> Scheme:
    """Return `scheme`, if it is one."""
    if isinstance(scheme, Scheme):
        return scheme
    raise check.InputTypeError(
        f"scheme must be Hybrid(...), Exact() or Averaged(), got {check.shown(scheme)}"
    )


def checked_path_scheme(scheme: object) -> PathScheme:
    """Return `scheme`, if it is one that gives paths."""
    if isinstance(scheme, PathScheme):
        return scheme
    raise check.InputTypeError(
        f"scheme must be Hybrid(...) or Exact(), which give paths, got {check.shown(scheme)}"
    )


def most_steps(scheme: Scheme) -> int:
    """Return the largest number of steps that a scheme takes."""
    limits = {"hybrid": MAX_STEPS, "exact": MAX_EXACT_STEPS, "averaged": MAX_AVERAGED_STEPS}
    return limits[scheme_name(scheme)]


def checked_steps(steps: object, scheme: Scheme) -> int:
    """Return `steps`, if the scheme can take that many."""
    name = "steps" if isinstance(scheme, Hybrid) else f"steps of the {type(scheme).__name__} scheme"
    least = MIN_AVERAGED_STEPS if isinstance(scheme, Averaged) else 1
    return check.whole(name, steps, least, most_steps(scheme))
