"""Which of a fit's messages bear on prices. A saved fit holds them as text, so text decides."""

from collections.abc import Sequence

import numpy as np

from roughpricer.model.market import Market
from roughpricer.quotes.spots import stale_spot

OF_QUOTES = "in the quotes, "
_ON_ALL = (OF_QUOTES, "did not converge", "time-step bias", " bound, ")
_ON_SWAPS = "variance swap is far"


def caveats_of(messages: Sequence[str], market: Market) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return those that bear on every price, and those that bear on swaps alone."""
    on_all = [message for message in messages if any(mark in message for mark in _ON_ALL)]
    # Older releases kept a stale spot, and did not save their warning of it.
    stale = stale_spot(np.array(market.maturities), np.array(market.forwards), market.spot)
    if stale and not any("looks stale" in message for message in on_all):
        on_all.append(stale.kept)
    return tuple(on_all), tuple(message for message in messages if _ON_SWAPS in message)
