"""The caveats that a fit takes from its quotes, from its market, and from an old saved file."""

from collections.abc import Sequence

import numpy as np

from roughpricer.model.caveats import Caveat, Kind, kind_of
from roughpricer.model.market import Market, gross_forward
from roughpricer.quotes.spots import stale_spot

_QUOTES_PREFIX = "in the quotes, "
#: Files before version 7 hold no kinds. The first of these phrases in a message gives its kind.
_OLD_PHRASES: dict[str, Kind] = {
    "looks stale": "stale spot",
    _QUOTES_PREFIX: "quotes",
    "did not converge": "model",
    "time-step bias": "model",
    " bound, ": "model",
    "variance swap is far": "swaps",
}


class OldCaveat(Caveat):
    """A message from a file before version 7, which can be saved in that file's version again."""

    @classmethod
    def of(cls, text: str) -> "OldCaveat":
        """Return a saved message with the kind that its wording shows."""
        kinds = (kind for phrase, kind in _OLD_PHRASES.items() if phrase in text)
        return cls(text, next(kinds, "advice"))


def quote_caveat(doubt: str) -> Caveat:
    """Return one of the quote reader's doubts as a message of the fit."""
    return Caveat(_QUOTES_PREFIX + doubt, kind_of(doubt, "quotes"))


def with_spot_checked(messages: Sequence[str], market: Market) -> Sequence[str]:
    """Add a caveat if the market's spot is stale and no message says so, as in an old file."""
    times = np.array(market.maturities)
    stale = stale_spot(times, gross_forward(market, times), market.spot)
    if stale is None or "stale spot" in map(kind_of, messages):
        return messages
    return [*messages, quote_caveat(stale.kept)]
