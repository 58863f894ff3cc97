"""Reading the first argument of the pricing functions, which is a bare model or a fit."""

from typing import Any, NamedTuple, Protocol

from roughpricer import _checks as check
from roughpricer.marks.surface import Marks
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.market import Market, checked_market
from roughpricer.model.origin import origin_of, with_origin


class Marked(Protocol):
    """The part of a `Fit` that pricing needs, as the layers below it cannot import that class."""

    @property
    def model(self) -> RoughBergomi:
        """The fitted model, with no marks."""

    @property
    def market(self) -> Market:
        """The market of the fit's quotes."""

    @property
    def marked_surface(self) -> Any:
        """The fit's `Marks`."""

    @property
    def vix_marks(self) -> Any:
        """The fit's `VixMarks`, or None if it has no VIX quotes."""


class Setting(NamedTuple):
    """The model, the market and any marks in which a call prices."""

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
