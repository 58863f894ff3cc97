"""What the pricing functions take: a bare model, or a fit with its marks."""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from roughpricer import _checks as check
from roughpricer._times import Time, as_moment
from roughpricer.marks.surface import Marks
from roughpricer.model.bergomi import RoughBergomi
from roughpricer.model.market import Market, checked_market, now_of


class Marked(Protocol):
    """A `Fit`, as the layers below it see one."""

    @property
    def marked_surface(self) -> Any:
        """Its `Marks`."""


class Setting(NamedTuple):
    """What a call prices in."""

    model: RoughBergomi
    market: Market
    marks: Marks | None
    #: The years to each quoted date, if the market is still that of the quotes' moment.
    expiries: Mapping[datetime.date, float]

    @classmethod
    def of(cls, model: Any, market: Any) -> "Setting":
        """Read a user's model or fit, and market."""
        if not hasattr(type(model), "marked_surface"):
            return cls(
                check.instance("model", model, RoughBergomi), checked_market(market), None, {}
            )
        market = model.market if market is None else checked_market(market)
        marks = model.marked_surface
        return cls(
            model.model,
            market,
            marks,
            marks.expiries if now_of(market) == model.market.date else {},
        )

    def listed(self, time: Time) -> Time:
        """Return a quoted date as the years to its settlement, and any other time as it is."""
        return self.expiries.get(as_moment(time) or datetime.date.min, time)
