"""The order of a generated kernel's statements, which decides how many registers it needs.

Variables go by number, and each one's operands have lower numbers than it has.
"""

from collections import defaultdict
from collections.abc import Sequence


def _depth_first(operands: Sequence[Sequence[int]], outputs: Sequence[int]) -> dict[int, None]:
    """Return the variables that the outputs need, each after its operands, the deepest first."""
    depths: list[int] = []
    for needed in operands:
        depths.append(1 + max((depths[at] for at in needed), default=0))
    found: dict[int, None] = {}
    waiting = list(reversed(outputs))
    while waiting:
        if missing := [at for at in operands[waiting[-1]] if at not in found]:
            waiting.append(max(missing, key=depths.__getitem__))
        else:
            found[waiting.pop()] = None
    return found


def frugal_order(operands: Sequence[Sequence[int]], outputs: Sequence[int]) -> list[int]:
    """Return the same, but take a variable early if that frees one of its operands' registers."""
    needed, readers = _depth_first(operands, outputs), defaultdict(set)
    for number in needed:
        for operand in operands[number]:
            readers[operand].add(number)
    done: dict[int, None] = {}

    def frees_one(number: int) -> bool:
        is_ready = all(at in done for at in operands[number])
        return is_ready and any(len(readers[at]) == 1 for at in operands[number])

    waiting = list(reversed(needed))
    while waiting:
        if (number := waiting.pop()) not in done:
            done[number] = None
            for operand in operands[number]:
                readers[operand].discard(number)
            for source in (number, *operands[number]):
                waiting += filter(frees_one, sorted(readers[source]))
    return list(done)
