"""Links: functions phi that take the exponential's place between the process Y and the vol.

With a link the signed volatility is ``sqrt(xi / E[phi(y)**2]) phi(y)``, for y = eta Y(t). The plain
model has ``phi(y) = exp(y / 2)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Floats


class Link(ABC):
    """A function phi of y, and perhaps of the variance of y."""

    @abstractmethod
    def __call__(self, y: Floats, variance: Any) -> Floats:
        """Return phi."""

    @property
    def numbers(self) -> tuple[float, ...]:
        """The link's own parameters, in the order of its arguments."""
        return astuple(self)  # type: ignore[call-overload, no-any-return]


@dataclass(frozen=True)
class Hyperbolic(Link):
    """The link ``floor + exp(power * asinh(y + shift))``, after Rømer (2022).

    Parameters
    ----------
    shift : float
        What is added to y. It moves the bend between the floor and the growth.
    power : float
        The positive power of y that the volatility grows like.
    floor : float
        What phi falls to as y falls, at least 0.
    """

    shift: float
    power: float
    floor: float

    def __post_init__(self) -> None:
        shift = check.real("shift", self.shift)
        power = check.positive("power", self.power)
        check.assign(self, shift=shift, power=power, floor=check.real("floor", self.floor, 0))

    def __call__(self, y: Floats, variance: Any = None) -> Floats:
        """Return phi."""
        return np.asarray(self.floor + np.exp(self.power * np.arcsinh(y + self.shift)))


@dataclass(frozen=True)
class Mixed(Link):
    """Mixed rough Bergomi: the variance is a mean of two lognormal ones.

    Parameters
    ----------
    weight : float
        In [0, 1]: the weight of the variance whose volatility of variance is `eta`.
    ratio : float
        The other variance's volatility of variance, as a multiple of `eta`; at least 0.
    """

    weight: float
    ratio: float

    def __post_init__(self) -> None:
        weight = check.real("weight", self.weight, 0, 1)
        check.assign(self, weight=weight, ratio=check.real("ratio", self.ratio, 0))

    def __call__(self, y: Floats, variance: Any) -> Floats:
        """Return phi."""
        first, second = (np.exp(r * y - r**2 * variance / 2) for r in (1, self.ratio))
        return np.asarray(np.sqrt(self.weight * first + (1 - self.weight) * second))


@dataclass(frozen=True, init=False)
class Polynomial(Link):
    """The link ``a0 + a1 y + ...``, as in the quintic model of Abi Jaber, Illand and Li.

    Parameters
    ----------
    *coefficients : float
        From the constant upwards.
    """

    coefficients: tuple[float, ...]

    def __init__(self, *coefficients: float) -> None:
        values = tuple(check.real(f"a{at}", value) for at, value in enumerate(coefficients))
        if not any(values):
            raise check.InputError(f"a polynomial link needs a term that is not 0, got {values}")
        check.assign(self, coefficients=values)

    def __call__(self, y: Floats, variance: Any = None) -> Floats:
        """Return phi."""
        return np.asarray(np.polynomial.polynomial.polyval(y, self.coefficients))

    @property
    def numbers(self) -> tuple[float, ...]:
        """The polynomial's coefficients, from the constant upwards."""
        return self.coefficients


@dataclass(frozen=True, eq=False)
class _Function(Link):
    """A user's own function of y."""

    function: Callable[[Floats], Any]

    def __call__(self, y: Floats, variance: Any) -> Floats:
        try:
            values = np.asarray(self.function(y.flatten()), float)
            return np.broadcast_to(values, y.size).reshape(y.shape)
        except (TypeError, ValueError) as error:
            raise check.InputError(
                f"link {check.shown(self.function)} must take an array of y and return one of "
                f"the same length, as np.exp does ({error})"
            ) from error

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)


_BY_NAME: dict[str, Any] = {kind.__name__.lower(): kind for kind in (Hyperbolic, Mixed, Polynomial)}
LINK_NAMES = tuple(f"{name}:" for name in _BY_NAME)


def as_link(given: Any) -> Link | None:
    """Return a model's link as the schemes call it."""
    if given is None or isinstance(given, Link):
        return given
    if not callable(given) or isinstance(given, type):
        raise check.InputTypeError(
            "link must be one such as links.Hyperbolic(-1.6, 1.09, 0.94), or a function of y, "
            f"got {check.shown(given)}"
        )
    return _Function(given)


def link_text(link: Any, form: str = "") -> str:
    """Write a link as `link_from_text` reads it. A user's function can only be named."""
    if type(link) not in _BY_NAME.values():
        return f"a function, {getattr(link, '__name__', type(link).__name__)}"
    return f"{type(link).__name__.lower()}:{','.join(format(x, form) for x in link.numbers)}"


def link_from_text(text: Any) -> Link:
    """Read one of the built-in links. Nothing in the text is executed."""
    name, _, numbers = str(text).partition(":")
    try:
        link: Link = _BY_NAME[name.strip().lower()](*map(float, numbers.replace(",", " ").split()))
    except (KeyError, TypeError, ValueError) as error:
        reason = f" ({error})" if isinstance(error, check.InputError) else ""
        raise check.InputError(
            "link must be hyperbolic:SHIFT,POWER,FLOOR, mixed:WEIGHT,RATIO or "
            f"polynomial:A0,A1,..., got {check.shown(text)}{reason}"
        ) from error
    return link


def why_not_saved(link: Any) -> str:
    """Return why a model with this link cannot be written to a file, or "" if it can."""
    if link is None or type(link) in _BY_NAME.values():
        return ""
    return (
        f"the link is {link_text(link)}, which cannot be saved, as a saved file holds no code; "
        "use one of roughpricer.links"
    )
