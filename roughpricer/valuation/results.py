"""A price or a Greek as a result."""

from collections.abc import Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn, Self

from roughpricer.engine.runner import Run
from roughpricer.statistics.status import OK
from roughpricer.valuation.hedge import Hedge


class _Pair(NamedTuple):
    value: float
    error: float


class Price(_Pair):
    """An estimate. It unpacks as ``value, error``, and ``float(price)`` is its value.

    Multiplying or dividing by a number scales it. Adding two prices adds their errors, which is
    the most that the sum's can be, as they may share their random numbers.

    Attributes
    ----------
    value : float
    error : float
        One standard error.
    bias : float
        The estimated time-step bias: the value minus the continuous-time model's. It is NaN with
        one step, kappa = 0 or forward points, where coarser grids cannot measure it.
    status : str
        "ok"; or "imprecise: ..." with the bound reached, if the tolerance was missed; or
        "unresolved: ..." if the sample cannot tell; "extrapolated: ..." for a marked price beyond
        the quotes; or "expired: ...", "knocked out: ..." or "lapsed: ..." for a trade that is over.
    run : Run or None
        Has `paths`, `steps`, `seed`, `backend`, `seconds` and `scheme`. It is None if nothing was
        simulated.
    details : mapping
        What else the contract reports: a swap's "fair_vol", an autocallable's
        "call_probabilities", or a Bermudan's "bound". A price that is marked through its hedge
        has "model_price", "mark", and the share of its variance that is "explained" by the hedge.
    hedge : Hedge or None
        For a marked price, the listed options that replicate one unit best.

    Examples
    --------
    >>> value, error = 100 * Price(0.08, 0.0001)
    >>> value
    8.0
    """

    bias: float = 0.0
    status: str = OK
    run: Run | None = None
    hedge: Hedge | None = None
    _details: tuple[tuple[str, Any], ...] = ()

    def __new__(
        cls,
        value: float,
        error: float,
        bias: float = 0.0,
        status: str = OK,
        run: Run | None = None,
        details: Mapping[str, Any] | None = None,
        hedge: Hedge | None = None,
    ) -> Self:
        """Make a pair that carries the rest as attributes."""
        price = super().__new__(cls, value, error)
        vars(price).update(
            bias=bias, status=status, run=run, hedge=hedge, _details=tuple((details or {}).items())
        )
        return price

    @property
    def details(self) -> Mapping[str, Any]:
        """What else the contract reports."""
        return MappingProxyType(dict(self._details))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Price cannot be changed, so {name} cannot be set")

    def __repr__(self) -> str:
        details = "".join(f", {name}={_short(value)}" for name, value in self._details)
        return (
            f"Price(value={self.value:.8g}, error={self.error:.2g}, bias={self.bias:.2g}, "
            f"status={self.status!r}{details})"
        )

    def __float__(self) -> float:
        return float(self.value)

    def __mul__(self, factor: Any) -> "Price":
        if not isinstance(factor, Real):
            raise TypeError(
                f"a Price can be multiplied only by a number, got {type(factor).__name__}"
            )
        scale = float(factor)
        scaled = self.value * scale, self.error * abs(scale), self.bias * scale
        return Price(*scaled, self.status, self.run, self.details)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Price":
        return self * (1 / divisor)

    def __neg__(self) -> "Price":
        return self * -1

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Real):
            return Price(self.value + float(other), self.error, self.bias, self.status, self.run)
        if not isinstance(other, Price):
            return tuple(self) + other
        status = other.status if self.status == OK else self.status
        return Price(
            self.value + other.value, self.error + other.error, self.bias + other.bias, status
        )

    def __radd__(self, other: Any) -> Any:
        return self + other if isinstance(other, Real) else other + tuple(self)

    def __sub__(self, other: Any) -> Any:
        return self + -other


def details_text(price: Price) -> str:
    """Return what a contract reports beside its price, as a line of text."""

    def shown(value: Any) -> str:
        if isinstance(value, tuple):
            return " ".join(f"{share:.3f}" for share in value)
        return f"{value:.5g}" if isinstance(value, float) else str(value)

    return "; ".join(f"{name} {shown(value)}" for name, value in price.details.items())


def _short(detail: object) -> str:
    """Show a price's detail with no more digits than a simulation can give."""
    if isinstance(detail, tuple):
        return f"({', '.join(map(_short, detail))})"
    return f"{detail:.5g}" if isinstance(detail, float) else repr(detail)
