"""A finished tape: the steps that its results need, and their terms laid out for a kernel."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from roughpricer._arrays import Array
from roughpricer.numerics.arrays import ArrayLibrary
from roughpricer.numerics.lookup import look_up_rows
from roughpricer.numerics.tape.loops import DTYPES, Loops, Place, loops_of
from roughpricer.numerics.tape.operations import OPERATIONS
from roughpricer.numerics.tape.recording import Step, Symbol, Terms


class Program:
    """The steps that some results need, ending in a "write" of each result.

    The results lie one under another in one array, in the widest of their precisions, with a column
    for each path. With `averages` they are means over a sample's paths, in float64. The rows that a
    kernel keeps from one loop to the next lie likewise in its *scratch*, whose height in each dtype
    is `scratch_rows`.
    """

    def __init__(self, results: Sequence[Symbol], *, averages: bool = False) -> None:
        tape = results[0].tape
        self.dtype = "float64" if averages else max(result.dtype for result in results)
        results = [tape.xp.astype(result, self.dtype) for result in results]
        for result in results:
            tape.note("write", [result], Terms(result.shape[0]))
        needed, self.loops = _pruned(tuple(tape.steps), averages)
        self.terms = [tape.terms[number] for number in needed]
        self.fetches = [terms.fetch for terms in self.terms if terms.fetch]
        ends = list(accumulate([result.shape[0] for result in results], initial=0))
        self.results = list(map(slice, ends, ends[1:]))
        self.rows = ends[-1]
        self._lay_out()

    def _lay_out(self) -> None:
        """Fill the two tables that a kernel reads.

        `integers` holds each step's `Place`, and then all steps' indexes. `numbers` holds all
        steps' constants, in an array for each of `DTYPES`.
        """
        places: list[int] = []
        indexes = []
        index_count = len(self.terms) * len(Place)
        numbers: dict[str, list[float]] = {dtype: [] for dtype in DTYPES}
        self.scratch_rows = dict.fromkeys(DTYPES, 0)
        results = iter(self.results)
        for number, (kind, _, operands, dtype, _) in enumerate(self.loops.steps):
            rows, own_numbers, own_indexes, _ = self.terms[number]
            first = next(results).start if kind == "write" else self.scratch_rows[dtype]
            width = 0 if own_indexes is None else own_indexes.size // rows
            places += (rows, first, len(numbers[dtype]), index_count, width)
            if own_numbers is not None:
                numbers[dtype] += own_numbers.ravel().tolist()
            if width:
                indexes.append(own_indexes)
                index_count += own_indexes.size
            if number in self.loops.kept:
                self.scratch_rows[dtype] += rows
            if kind == "concat":  # each part is put straight into its rows of the whole
                for part in operands:
                    places[part * len(Place) + Place.FIRST_ROW] = first
                    first += self.terms[part].rows
        self.integers = np.concatenate([places, *indexes], axis=None, dtype=np.int64)
        self.numbers = [np.array([*numbers[dtype], 0], dtype) for dtype in DTYPES]

    def replayed(self, arrays: ArrayLibrary, inputs: Sequence[Array]) -> list[Array]:
        """Return each path's results, by taking the steps one by one as array code."""
        steps = self.loops.steps
        waiting = iter(inputs)
        last_uses = {at: number for number, step in enumerate(steps) for at in step.operands}
        values: dict[int, Any] = {}
        for number, (step, terms) in enumerate(zip(steps, self.terms, strict=True)):
            operands = [next(waiting)] if terms.fetch else [values[at] for at in step.operands]
            values[number] = _evaluated(arrays, step, terms, operands)
            for done in {at for at in step.operands if last_uses[at] == number}:
                del values[done]
        return list(values.values())


@lru_cache(maxsize=256)  # every bump of a contract records the same steps
def _pruned(steps: tuple[Step, ...], averages: bool) -> tuple[list[int], Loops]:
    """Return the numbers of the steps that the results need, and the loops of those alone."""
    needed: set[int] = set()
    for number, step in reversed(list(enumerate(steps))):
        if step.kind == "write" or number in needed:
            needed.update((number, *step.operands))
    renumbered = {old: new for new, old in enumerate(sorted(needed))}
    kept = (
        steps[old]._replace(operands=tuple(renumbered[at] for at in steps[old].operands))
        for old in renumbered
    )
    return list(renumbered), loops_of(tuple(kept), averages)


def _evaluated(arrays: ArrayLibrary, step: Step, terms: Terms, operands: list[Array]) -> Array:
    """Return one step's values as array code. An input, a put or a write passes its operand on."""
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
