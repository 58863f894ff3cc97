"""The links that can be fitted, in coordinates that are nearly independent of each other.

A link's own arguments trade off against eta. So the search holds eta times the link's *steepness*,
which is twice the slope of log phi at 0: the eta of the plain model with the same skew.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from roughpricer.model.links import Hyperbolic, Link, Mixed, Polynomial


class Coordinate(NamedTuple):
    """One unknown of a link: its first guess, its bounds and the size of a telling change."""

    start: float
    lower: float
    upper: float
    scale: float
    #: Its value in the link that is the exponential, or nearest to it.
    plain: float


class Family(NamedTuple):
    """A kind of link, with the coordinates that a fit searches in."""

    kind: type
    names: tuple[str, ...]  # of the link's own arguments
    coordinates: tuple[Coordinate, ...]
    link: Callable[..., Link]  # from coordinates
    coordinates_of: Callable[[Any], tuple[float, ...]]  # the inverse of `link`
    steepness: Callable[[Any], float]
    #: First guesses that replace the usual ones.
    starts: Mapping[str, float] = {}


def _hyperbolic(shift: float, bend: float, floor_share: float) -> Hyperbolic:
    """Return the link whose power is 1 / `bend`, and whose floor is this share of phi(0)."""
    return Hyperbolic(
        shift, 1 / bend, floor_share / (1 - floor_share) * math.exp(math.asinh(shift) / bend)
    )


def _floor_share(link: Hyperbolic) -> float:
    return link.floor / (link.floor + math.exp(link.power * math.asinh(link.shift)))


#: The Taylor coefficients of exp(y / 2), which is the plain model's link.
_TAYLOR = [0.5**order / math.factorial(order) for order in range(6)]

FAMILIES = {
    "hyperbolic": Family(
        Hyperbolic,
        ("shift", "power", "floor"),
        (
            Coordinate(-0.8, -6, 3, 3, 0),
            Coordinate(1.2, 0.01, 3, 1, 0.01),
            Coordinate(0.1, 0, 0.95, 0.5, 0),
        ),
        _hyperbolic,
        lambda link: (link.shift, 1 / link.power, _floor_share(link)),
        lambda link: 2 * link.power * (1 - _floor_share(link)) / math.hypot(1, link.shift),
    ),
    "mixed": Family(
        Mixed,
        ("weight", "ratio"),
        (Coordinate(0.6, 0.02, 1, 0.5, 1), Coordinate(0.5, 0, 1, 0.5, 1)),
        Mixed,
        lambda link: link.numbers,
        lambda link: link.weight + (1 - link.weight) * link.ratio,
    ),
    # The terms from the square on, as multiples of the exponential's.
    "quintic": Family(
        Polynomial,
        tuple(f"a{order}" for order in range(6)),
        (Coordinate(1, -10, 10, 1, 1),) * 4,
        lambda *multiples: Polynomial(
            *(m * a for m, a in zip((1, 1, *multiples), _TAYLOR, strict=True))
        ),
        lambda link: tuple(
            a / b for a, b in zip([*link.numbers, *[0] * 6][2:], _TAYLOR[2:], strict=False)
        ),
        lambda _: 1.0,
    ),
}

#: A VIX smile that rises needs a high floor and a steep tail, so a joint fit starts there. Its
#: power stays under 4, as the VIX would otherwise live in paths too rare to simulate.
JOINT_FAMILIES = FAMILIES | {
    "hyperbolic": FAMILIES["hyperbolic"]._replace(
        coordinates=(
            Coordinate(-2, -6, 3, 3, 0),
            Coordinate(0.5, 0.25, 3, 0.5, 0.25),
            Coordinate(0.6, 0, 0.95, 0.5, 0),
        ),
        starts={"eta": 0.7, "rho": -0.95},
    )
}
