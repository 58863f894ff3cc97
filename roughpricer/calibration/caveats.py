"""Which of a fit's messages bear on prices. A saved fit holds them as text, so text decides."""

from collections.abc import Sequence

import numpy as np

from roughpricer.model.market import Market, gross_forward
from roughpricer.quotes.spots import stale_spot

OF_QUOTES = "in the quotes, "
#: What marks a message as one of each of the kinds in `Origin`.
_KINDS = (
    (OF_QUOTES,),
    ("did not converge", "time-step bias", " bound, "),
    ("variance swap is far",),
)


def caveats_of(messages: Sequence[str], market: Market) -> list[tuple[str, ...]]:
    """Return the messages of each kind."""
    # Older releases kept a stale spot, and did not save their warning of it.
    times = np.array(market.maturities)
    stale = stale_spot(times, gross_forward(market, times), market.spot)
    if stale and not any("looks stale" in message for message in messages):
        messages = [*messages, OF_QUOTES + stale.kept]
    return [
        tuple(text for text in messages if any(mark in text for mark in kind)) for kind in _KINDS
    ]
