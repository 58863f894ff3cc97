"""Fuses a tape's steps into a kernel's loops, and walks them for a backend's `Emitter`.

A kernel takes one path at a time. Steps of one row are plain statements. Steps of many rows that
feed each other row by row share a loop down the rows, whose length is an argument. So a kernel's
size and its need for registers do not grow with the fixings.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, Protocol

from roughpricer.numerics.lookup import NODES
from roughpricer.numerics.tape.recording import Step

DTYPES = ("float32", "float64")
#: These kinds are read from memory wherever they are needed, and are never computed.
_VIEWS = ("input", "numbers", "take", "concat")
#: These give each row in turn, so a later step can take it in the same loop.
_ROW_BY_ROW = ("apply", "convert", "mix", "look_up")


class Place(IntEnum):
    """The integers that a kernel is given for each step, which say where the step's data lie."""

    ROWS = 0
    FIRST_ROW = 1  # in the scratch, or among the results
    NUMBERS = 2  # where its constants begin in `Program.numbers`
    INDEXES = 3  # where its indexes begin in `Program.integers`
    WIDTH = 4  # the count of indexes in each row


@dataclass(frozen=True, eq=False)
class Loops:
    """A program's steps, grouped into loops. This is all that a kernel's code depends on."""

    steps: tuple[Step, ...]
    averages: bool
    #: The steps in the order that they run. With each group is the step whose rows it loops over.
    passes: tuple[tuple[int | None, tuple[int, ...]], ...]
    #: The steps whose rows are kept in the scratch.
    kept: frozenset[int]

    def __repr__(self) -> str:
        return repr((self.steps, self.averages))


@cache
def loops_of(steps: tuple[Step, ...], averages: bool) -> Loops:
    """Group steps into loops. The cache makes equal steps give one object, and so one kernel.

    Each step runs in the first *stage* that has its operands. Within a stage, steps that read one
    another row by row are merged into one loop, by union-find.
    """
    stages: list[int] = []
    whole_by: list[int] = []  # the stage from which any row of a step can be read
    leaders: dict[tuple[int, int], tuple[int, int]] = {}  # union-find's parents of (stage, step)

    def loop_of(stage: int, number: int) -> tuple[int, int]:
        member = stage, number
        while member in leaders:
            member = leaders[member]
        return member

    lengths = {}  # for each step that runs in a loop, the step whose rows that loop counts
    for number, step in enumerate(steps):
        in_turn = _read_in_turn(steps, step)
        stage = max(
            (
                stages[at] if at in in_turn and steps[at].kind in _ROW_BY_ROW else whole_by[at]
                for at in step.operands
            ),
            default=0,
        )
        if in_turn or (step.kind == "mix" and not step.is_one_row):
            lengths[number] = in_turn[0] if in_turn else number
        stages.append(stage)
        whole_by.append(stage + 1 if number in lengths else stage)
        for at in in_turn:
            joined = loop_of(stage, at)
            own = loop_of(stage, number)
            if joined != own:
                leaders[joined] = own

    groups: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number, step in enumerate(steps):
        if step.kind not in _VIEWS:
            stage = stages[number]
            # A stage's one-row steps share the key -1, and so run before its loops.
            groups[loop_of(stage, number) if number in lengths else (stage, -1)].append(number)
    kept = {number for number, step in enumerate(steps) if step.kind in ("scan", "concat")}
    for number, step in enumerate(steps):
        for at in step.operands:
            if steps[at].kind in _ROW_BY_ROW and at in lengths and stages[at] < stages[number]:
                kept.add(at)
    passes = tuple((lengths.get(group[0]), tuple(group)) for _, group in sorted(groups.items()))
    return Loops(steps, averages, passes, frozenset(kept))


def _read_in_turn(steps: Sequence[Step], step: Step) -> list[int]:
    """Return the operands that a step reads one row after another."""
    if step.kind in (*_VIEWS, "mix"):
        return []
    return [at for at in step.operands if not steps[at].is_one_row]


class Emitter(Protocol):
    """Writes the code for one path. Its integers can be added and multiplied."""

    def loop(self, count: Any) -> Iterator[Any]:
        """Write a loop around the body of a ``for`` statement, and yield its counter."""

    def variable(self, first: Any, dtype: str) -> Any:
        """Return something whose `value` is carried from one turn of a loop to the next."""

    def integer(self, index: Any) -> Any:
        """Read one of the program's `integers`."""

    def number(self, index: Any, dtype: str) -> Any:
        """Read one of the program's `numbers`."""

    def input(self, which: int, row: Any, dtype: str) -> Any:
        """Read a row of an input."""

    def load(self, row: Any, dtype: str) -> Any:
        """Read a row of the scratch."""

    def store(self, row: Any, dtype: str, value: Any) -> None:
        """Write a row of the scratch."""

    def write(self, row: Any, dtype: str, value: Any) -> None:
        """Write a row of the results."""

    def apply(self, operation: str, dtype: str, *operands: Any) -> Any:
        """Apply an operation of the table, or "convert"."""

    def look_up(self, table: Any, dtype: str, place: Any) -> Any:
        """Interpolate the table that begins at one of the `numbers`."""


def emit(loops: Loops, emitter: Emitter) -> None:
    """Write the statements of a kernel for one path."""
    writer = _Writer(loops, emitter)
    for length, group in loops.passes:
        writer.write_pass(length, group)


class _Writer:
    """Walks the steps of a `Loops`, and has an emitter write the statements of each."""

    def __init__(self, loops: Loops, emitter: Emitter) -> None:
        self._steps = loops.steps
        self._kept = loops.kept
        self._emitter = emitter
        self._inputs = [at for at, step in enumerate(loops.steps) if step.kind == "input"]
        #: The steps of one row that have run, and those of the current loop.
        self._values: dict[int, Any] = {}

    def write_pass(self, length: int | None, group: Sequence[int]) -> None:
        """Write a group of steps: in a loop over the rows of step `length`, or else once."""
        emitter = self._emitter
        steps = self._steps
        states = {}
        for number in (at for at in group if steps[at].kind in ("scan", "fold")):
            first = self._read(steps[number].operands[0], 0)
            states[number] = emitter.variable(first, steps[number].dtype)
            if steps[number].kind == "scan":
                self._store(number, 0, first)
        for row in [0] if length is None else emitter.loop(self._place(length, Place.ROWS)):
            for number in group:
                self._run(number, row, states.get(number))
        for number in group:
            if steps[number].kind == "fold":
                self._values[number] = states[number].value
            elif length is not None:
                self._values.pop(number, None)

    def _run(self, number: int, row: Any, state: Any) -> None:
        emitter = self._emitter
        kind, operation, operands, dtype, _ = self._steps[number]
        if kind in ("scan", "fold"):
            read = [self._read(at, row) for at in operands[1:]]
            state.value = emitter.apply(operation, dtype, state.value, *read)
            if kind == "scan":
                self._store(number, row + 1, state.value)
        elif kind == "write":
            first = self._place(number, Place.FIRST_ROW)
            emitter.write(first + row, dtype, self._read(operands[0], row))
        elif kind == "put":
            self._store(number, row, self._read(operands[0], row))
        else:
            value = self._mixed(number, row) if kind == "mix" else self._applied(number, row)
            self._values[number] = value
            if number in self._kept:
                self._store(number, row, value)

    def _applied(self, number: int, row: Any) -> Any:
        kind, operation, operands, dtype, _ = self._steps[number]
        read = [self._read(at, row) for at in operands]
        if kind == "look_up":
            table = self._place(number, Place.NUMBERS) + row * NODES
            return self._emitter.look_up(table, dtype, *read)
        return self._emitter.apply(operation or kind, dtype, *read)

    def _mixed(self, number: int, row: Any) -> Any:
        emitter = self._emitter
        step = self._steps[number]
        width = self._place(number, Place.WIDTH)
        weights = self._place(number, Place.NUMBERS) + width * row
        indexes = self._place(number, Place.INDEXES) + width * row
        total = emitter.variable(0.0, step.dtype)
        for term in emitter.loop(width):
            weight = emitter.number(weights + term, step.dtype)
            value = self._stored(step.operands[0], emitter.integer(indexes + term))
            total.value = emitter.apply("multiply_add", step.dtype, weight, value, total.value)
        return total.value

    def _read(self, number: int, row: Any) -> Any:
        """Return a row of a step's result, from a variable if it is in one, or else from memory."""
        if number in self._values:
            return self._values[number]
        return self._stored(number, 0 if self._steps[number].is_one_row else row)

    def _stored(self, number: int, row: Any) -> Any:
        emitter = self._emitter
        step = self._steps[number]
        if step.kind == "input":
            return emitter.input(self._inputs.index(number), row, step.dtype)
        if step.kind == "numbers":
            return emitter.number(self._place(number, Place.NUMBERS) + row, step.dtype)
        if step.kind == "take":
            taken = emitter.integer(self._place(number, Place.INDEXES) + row)
            return self._stored(step.operands[0], taken)
        return emitter.load(self._place(number, Place.FIRST_ROW) + row, step.dtype)

    def _store(self, number: int, row: Any, value: Any) -> None:
        first = self._place(number, Place.FIRST_ROW)
        self._emitter.store(first + row, self._steps[number].dtype, value)

    def _place(self, number: int, field: Place) -> Any:
        return self._emitter.integer(number * len(Place) + field.value)
