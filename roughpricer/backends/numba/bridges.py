"""The twins of paths/bridges.py, which take one pass where array code takes ten."""

from typing import Any

from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.functions import exp, squared_radius
from roughpricer.backends.numba.gaussian import SampleVector
from roughpricer.backends.numba.tracing import LANES, Array, Value, loop, when
from roughpricer.numerics.stream import Component
from roughpricer.paths.bridges import LEAST_VARIANCE, Bridges


def _cell(paths: Any, cell: Value, column: Value) -> tuple[Value, Value, Value]:
    """Return the heights at a cell's two ends, and its variance."""
    levels, sign = paths.levels, paths.sign.to(paths.levels.kind)
    start, end = (
        (paths.log_ratios[at].load(column) - levels[at]) * sign for at in (cell, cell + 1)
    )
    variance = paths.factors[cell].load(column) * paths.variances[cell]
    return start, end, variance.at_least(LEAST_VARIANCE)


@kernel
def survival(paths: Bridges, out: Array) -> None:
    """Multiply `out` by each cell's chance that the height stays above 0."""
    for cell in loop(0, paths.factors.shape[0]):
        for column in loop(0, out.shape[0], LANES):
            start, end, variance = _cell(paths, cell, column)
            crossing = exp(start.at_least(0) * end.at_least(0) * -2 / variance)
            chance = out.load(column) * (1 - crossing)
            out.store(column, (chance < LEAST_VARIANCE).select(out.zeros(), chance))


@kernel
def highest(paths: Bridges, seed: Value, first: Value, count: Value, out: Array) -> None:
    """Raise `out` to each cell's greatest height. Paths `count` apart share their exponentials."""
    cells = paths.factors.shape[0]
    for pair in loop(0, cells, 2):
        for sample in loop(0, count, LANES):
            words = SampleVector(seed, first + sample).words(Component.EXTREME, pair >> 1)
            for at in range(2):
                # The two normals that array code draws from these words have this sum of squares.
                twice_exponential = squared_radius(words[2 * at], out.kind)
                with when(pair + at < cells):
                    for column in loop(sample, out.shape[0], count):
                        start, end, variance = _cell(paths, pair + at, column)
                        spread = (end - start) * (end - start) + variance * twice_exponential
                        top = (start + end + spread.call("sqrt")) * 0.5
                        out.store(column, (top < out.load(column)).select(out.load(column), top))
