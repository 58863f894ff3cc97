"""What the pricing functions take: a bare model, or a fit with its marks."""

from typing import Any, NamedTuple, Protocol

from roughpricer import _checks as check
from roughpricer.marks.surface import Marks
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.market import Market, checked_market
from roughpricer.model.origin import origin_of, with_origin


class Marked(Protocol):
    """A `Fit`, as the layers below it see one."""

    @property
    def model(self) -> RoughBergomi:
        """Its bare model."""

    @property
    def market(self) -> Market:
        """That of its quotes."""

    @property
    def marked_surface(self) -> Any:
        """Its `Marks`."""

    @property
    def vix_marks(self) -> Any:
        """Its `VixMarks`, or None."""


class Setting(NamedTuple):
    """What a call prices in."""

    model: RoughBergomi
    market: Market  # which knows the expiries that the quotes list
    marks: Marks | None

    @classmethod
    def of(cls, model: Any, market: Any) -> "Setting":
        """Read a user's model or fit, and market."""
        if hasattr(type(model), "marked_surface"):
            market = model.market if market is None else checked_market(market)
            bare = model.model
            marks = model.marked_surface
            quoted = origin_of(model.market)
        else:
            bare = check.instance("model", model, RoughBergomi)
            marks = None
            market = checked_market(market)
            quoted = origin_of(market, bare.xi)
        if quoted != origin_of(market):
            market = with_origin(market, quoted)
        return cls(bare, market, marks)
