"""Reverse-mode differentiation, path by path: the steps of a derivative, made from a tape's own.

One pass back gives a payoff's derivative in every input, at a cost that does not depend on how
many those are. The new steps go on the same tape, so the same kernel computes them.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from roughpricer.numerics.arrays import sparse_rows
from roughpricer.numerics.tape.operations import OPERATIONS, UnknownOperationError
from roughpricer.numerics.tape.recording import Symbol


def gradients(output: Symbol, inputs: Sequence[Symbol]) -> list[Symbol | None]:
    """Return the derivative of a one-row `output` with respect to each of some earlier symbols.

    It is None for a symbol that `output` does not depend on.
    """
    tape = output.tape
    sources = {symbol.number for symbol in inputs}
    varying = set(sources)
    for number, step in enumerate(tape.steps[: output.number + 1]):
        if not varying.isdisjoint(step.operands):
            varying.add(number)

    slopes = {output.number: tape.column(1.0, output)}
    for number in sorted(varying - sources, reverse=True):
        if number not in slopes:
            continue
        operands = [Symbol(tape, at) for at in tape.steps[number].operands]
        parts = _pulled_back(Symbol(tape, number), slopes.pop(number), operands)
        for operand, part in zip(operands, parts, strict=True):
            if part is None or operand.number not in varying:
                continue
            if operand.shape[0] == 1:  # it may have been broadcast to many rows
                part = tape.total(part)
            before = slopes.get(operand.number)
            slopes[operand.number] = part if before is None else before + part
    return [slopes.get(symbol.number) for symbol in inputs]


def _pulled_back(result: Symbol, slope: Symbol, operands: list[Symbol]) -> Iterator[Symbol | None]:
    """Yield the adjoint of each operand of a step, given the adjoint `slope` of its result."""
    tape = result.tape
    step = tape.steps[result.number]
    terms = tape.terms[result.number]
    count = operands[-1].shape[0]
    match step.kind:
        case "apply":
            yield from _in_operands(step.operation, slope, result, operands)
        case "convert" | "put":
            yield tape.xp.astype(slope, operands[0].dtype)
        case "concat":
            ends = np.cumsum([part.shape[0] for part in operands])
            for part, end in zip(operands, ends, strict=True):
                yield slope[end - part.shape[0] : end, :]
        case "take" | "mix":
            indexes = terms.indexes.reshape(terms.rows, -1)
            weights = np.ones(indexes.shape) if step.kind == "take" else terms.numbers
            takers = np.indices(indexes.shape)[0]
            transposed = sparse_rows(indexes.ravel(), takers.ravel(), weights.ravel(), count)
            yield tape.mixed(*transposed, slope)
        case "fold" if step.operation == "add":
            yield from (None, tape.rows(slope, np.zeros(count, np.int64)))
        case "fold":  # the adjoint needs every state, so the fold is recorded again as a scan
            (first,) = tape.terms[operands[0].number].numbers
            states = tape.scan(step.operation, first, operands[1])
            at_last = slope * tape.column(np.arange(count + 1) == count, slope)
            yield from _through_scan(step.operation, states, at_last, operands[1:])
        case "scan":
            yield from _through_scan(step.operation, result, slope, operands[1:])
        case kind:
            raise UnknownOperationError(f"the derivative of {kind}")


def _in_operands(
    operation: str, slope: Symbol, result: Symbol, operands: Sequence[Symbol]
) -> Iterator[Symbol | None]:
    """Yield the adjoint of each operand of an entrywise operation, or None where it has no rule."""
    for rule in OPERATIONS[operation].slopes:
        yield rule and rule(result.tape.xp, slope, result, *operands)


def _through_scan(
    operation: str, states: Symbol, slope: Symbol, operands: Sequence[Symbol]
) -> Iterator[Symbol | None]:
    """Yield the adjoints of a scan's operands, after None for its constant first state.

    The state's adjoint obeys a linear recurrence back up the rows, which is a scan too.
    """
    tape = states.tape
    count = states.shape[0] - 1
    after = states[1:, :]
    inputs = [states[:-1, :], *operands]
    state_slopes = next(_in_operands(operation, tape.column(1.0, states), after, inputs))
    assert state_slopes is not None
    backwards = np.arange(count, 0, -1)
    # The last state is carried nowhere, so any factor will do for it.
    factors = tape.rows(state_slopes, np.minimum(backwards, count - 1))
    carried = tape.scan("multiply_add", 0.0, factors, tape.rows(slope, backwards))
    _, *parts = _in_operands(operation, tape.rows(carried, backwards), after, inputs)
    yield from (None, *parts)
