"""A finished tape: the steps that its results need, and their terms laid out for a kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from roughpricer._arrays import Array
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.lookup import look_up_rows
from roughpricer.numerics.tape.loops import DTYPES, Place, loops_of
from roughpricer.numerics.tape.operations import OPERATIONS
from roughpricer.numerics.tape.recording import Step, Symbol, Terms


class Program:
    """Steps that end in a "write" of each result.

    Results have a column for each path. With `averages` they are the mean over a sample's paths,
    in float64. Those of one precision lie one under another in one array, and so do the rows that
    a kernel must keep from one loop to the next, in its *room*.
    """

    def __init__(self, results: Sequence[Symbol], *, averages: bool = False) -> None:
        tape = results[0].tape
        widened = [tape.widened(result) if averages else result for result in results]
        writes = [tape.note("write", [x], Terms(x.shape[0])).number for x in widened]
        needed = set(writes)
        for number in range(writes[-1], -1, -1):
            if number in needed:
                needed.update(tape.steps[number].operands)
        renumbered = {old: new for new, old in enumerate(sorted(needed))}
        steps = []
        for old in renumbered:
            kind, operation, operands, dtype, is_one_row = tape.steps[old]
            operands = tuple([renumbered[at] for at in operands])
            steps.append(Step(kind, operation, operands, dtype, is_one_row))
        self.loops = loops_of(tuple(steps), averages)
        self.terms = [tape.terms[old] for old in renumbered]
        self.fetches = [terms.fetch for terms in self.terms if terms.fetch]
        self._lay_out()

    def _lay_out(self) -> None:
        """Fill `integers` with each step's `Place` and then all indexes, and `numbers` likewise."""
        steps = self.loops.steps
        places = np.zeros((len(steps), len(Place)), np.int64)
        places[:, Place.ROWS] = [terms.rows for terms in self.terms]
        indexes, index_count = [places], places.size
        numbers: dict[str, list[float]] = {dtype: [] for dtype in DTYPES}
        self.room_rows, self.out_rows = dict.fromkeys(DTYPES, 0), dict.fromkeys(DTYPES, 0)
        #: Each result's precision, and its rows among those of that precision.
        self.results: list[tuple[str, slice]] = []
        for number, (step, terms) in enumerate(zip(steps, self.terms, strict=True)):
            if terms.numbers is not None:
                places[number, Place.NUMBERS] = len(numbers[step.dtype])
                numbers[step.dtype] += np.ravel(terms.numbers).tolist()
            if terms.indexes is not None:
                places[number, Place.INDEXES] = index_count
                places[number, Place.WIDTH] = terms.indexes.size // terms.rows
                indexes.append(terms.indexes)
                index_count += terms.indexes.size
            if step.kind == "write" or number in self.loops.kept:
                used = self.out_rows if step.kind == "write" else self.room_rows
                first = places[number, Place.FIRST_ROW] = used[step.dtype]
                used[step.dtype] += terms.rows
            if step.kind == "write":
                self.results.append((step.dtype, slice(first, first + terms.rows)))
            for part in step.operands if step.kind == "concat" else ():
                places[part, Place.FIRST_ROW] = first
                first += self.terms[part].rows
        self.integers = np.concatenate(indexes, axis=None, dtype=np.int64)
        self.numbers = [np.array([*numbers[dtype], 0], dtype) for dtype in DTYPES]

    def outs(self, empty: Callable[..., Array], columns: int, out: Array) -> tuple[Array, ...]:
        """Return an array for the results of each precision. `out` may be that for float64."""
        singles, doubles = self.out_rows.values()
        wide = empty((doubles, columns), "float64") if out is None else out
        return empty((singles, columns), "float32"), wide

    def split(self, outs: Sequence[Array]) -> list[Array]:
        """Return each result's rows of those."""
        return [outs[DTYPES.index(dtype)][rows, :] for dtype, rows in self.results]

    def replayed(self, arrays: ArrayLibrary, inputs: Sequence[Array]) -> list[Array]:
        """Return each path's results, by taking the steps one by one as array code."""
        steps, waiting = self.loops.steps, iter(inputs)
        last_uses = {at: number for number, step in enumerate(steps) for at in step.operands}
        values: dict[int, Any] = {}
        for number, (step, terms) in enumerate(zip(steps, self.terms, strict=True)):
            operands = [next(waiting)] if terms.fetch else [values[at] for at in step.operands]
            values[number] = _taken(arrays, step, terms, operands)
            for done in {at for at in step.operands if last_uses[at] == number}:
                del values[done]
        return list(values.values())


def _taken(arrays: ArrayLibrary, step: Step, terms: Terms, operands: list[Array]) -> Array:
    match step.kind:
        case "numbers":
            return arrays.upload(np.reshape(terms.numbers, (-1, 1)), step.dtype)
        case "apply":
            return OPERATIONS[step.operation].apply(arrays, *operands)
        case "convert":
            return arrays.xp.astype(operands[0], getattr(arrays.xp, step.dtype))
        case "take":
            return arrays.rows(operands[0], terms.indexes)
        case "mix":
            return arrays.mixed(terms.indexes, terms.numbers, operands[0])
        case "look_up":
            return look_up_rows(arrays, terms.numbers, operands[0])
        case "scan" | "fold":
            states = arrays.scan(step.operation, *operands)
            return states if step.kind == "scan" else states[-1:, :]
        case "concat":
            return arrays.stacked(operands)
    return operands[0]
