"""What a curve and a market remember of the quotes and the fit that they came from."""

import copy
import math
from dataclasses import dataclass, replace
from typing import TypeVar

from roughpricer import _checks as check
from roughpricer.model.listings import NO_LISTINGS, Listings

Part = TypeVar("Part")


@dataclass(frozen=True)
class Origin:
    """What a curve or a market knows of its fit: underlying, last expiry, warnings and listings.

    It takes no part in their equality. A curve or market that was built by hand has the defaults.
    """

    underlying: str = ""
    last_expiry: float = math.inf
    #: The fit's warnings that bear on every price, on simulated prices, and on swaps alone.
    quote_caveats: tuple[str, ...] = ()
    model_caveats: tuple[str, ...] = ()
    swap_caveats: tuple[str, ...] = ()
    listings: Listings = NO_LISTINGS

    def warn(self, *, of_model: bool = True, of_swaps: bool = False) -> None:
        """Repeat the fit's warnings. A price that is read from the marks needs only the quotes'."""
        caveats = self.quote_caveats
        if of_model:
            caveats += self.model_caveats
        if of_swaps:
            caveats += self.swap_caveats
        for caveat in caveats:
            check.warn(f"the fit warned: {caveat}")


def origin_of(*parts: object) -> Origin:
    """Return the origin of the first of these curves and markets that has one, or the default."""
    return next(filter(None, (getattr(part, "_origin", None) for part in parts)), Origin())


def with_origin(part: Part, origin: Origin) -> Part:
    """Return a copy of a curve or a market that carries this origin."""
    fitted = copy.copy(part)
    check.assign(fitted, _origin=origin)
    if (snapshot := getattr(part, "_quoted", None)) is not None:  # which `replace` passes on
        check.assign(fitted, _quoted=with_origin(snapshot, origin))
    return fitted


def with_origin_rolled(later: Part, earlier: object, years: float) -> Part:
    """Give a rolled curve or market the origin, if any, of the one that it was rolled from."""
    if (origin := getattr(earlier, "_origin", None)) is None:
        return later
    return with_origin(later, replace(origin, last_expiry=max(origin.last_expiry - years, 0.0)))
