"""Finding rows that are not held: orders that never filled, and trades that were undone."""

import re

from roughpricer import _checks as check
from roughpricer.books.cells import bare, text_of
from roughpricer.books.columns import Row
from roughpricer.books.position import Position
from roughpricer.books.sides import CANCELLED, opens_or_closes
from roughpricer.books.vocabulary import FILLED, NOT_HELD, REMOVALS

_REMOVED = re.compile(rf"\b(?:{REMOVALS})\b", re.IGNORECASE)


def require_held(row: Row, position: Position) -> None:
    """Refuse a row that is an unfilled order, a cancellation, an exercise or an expiry.

    In a broker's export, such an event also marks the position as undoing other rows.
    """
    columns = row.columns
    for status in row.cells("status") if columns.is_export else ():
        if bare(status) in NOT_HELD or (columns.lists_orders and bare(status) not in FILLED):
            raise check.InputError(
                f"its status is {check.shown(status)}, so it may not be held; remove the row, or "
                "give the quantity held and clear the status"
            )
    # In a desk's own table, a longer text is more likely to describe the contract.
    texts = [text_of(cell).replace("_", " ") for cell in row.remarks]
    texts = [text for text in texts if columns.is_export or text.isalpha()]
    actions = row.cells("side", "action")
    # A closing trade has its sign, and shares that an exercise delivers are truly bought.
    is_booked = "close" in map(opens_or_closes, actions) or (position.type == "stock" and actions)
    for text in texts:
        if CANCELLED.search(text) or (_REMOVED.search(text) and not is_booked):
            position.undoes_others = columns.is_export
            raise check.InputError(
                f"it says {check.shown(text)}, which is neither a purchase nor a sale; give the "
                "signed quantity held"
            )
