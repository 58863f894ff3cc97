"""Warnings that a fit keeps, each with a kind that says which prices should repeat it."""

from collections.abc import Iterable
from typing import Literal, Self, get_args

#: A doubt about the "quotes" or a "stale spot" is repeated with every price. A fault of the "model"
#: is repeated with simulated prices, and a gap in its "swaps" with swaps of variance and of vol.
#: "advice" is not repeated.
Kind = Literal["quotes", "stale spot", "model", "swaps", "advice"]
KINDS: tuple[Kind, ...] = get_args(Kind)


class Caveat(str):
    """The text of a warning, with its kind. To users it is a string like any other."""

    kind: Kind

    def __new__(cls, text: str, kind: Kind = "advice") -> Self:
        """Attach a kind to a text. Unpickling gives only the text, and restores the kind later."""
        caveat = super().__new__(cls, text)
        caveat.kind = kind
        return caveat


def kind_of(message: str, default: Kind = "advice") -> Kind:
    """Return a message's kind, or the default if it is a plain string."""
    return message.kind if isinstance(message, Caveat) else default


def texts_of(messages: Iterable[str], *kinds: Kind) -> tuple[str, ...]:
    """Return the text of each message that is of one of these kinds."""
    return tuple(str(message) for message in messages if kind_of(message) in kinds)
