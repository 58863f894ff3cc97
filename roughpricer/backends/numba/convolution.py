"""The averaged scheme's convolution, equation (1) of docs/averaged.md, a few rows at a time.

On a long grid, the past reaches later cells through a dozen combinations of its increments, to
within rounding; a truncated SVD finds them. Carrying that *state* from block to block makes the
cost linear in the cells.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats, Ints, round_up
from roughpricer.backends.numba.compiling import record
from roughpricer.backends.numba.vectors import Array, Rows, Value, Variable, loop

#: Rows that are summed at once, in registers. Levels and states are padded to fit.
ROWS = 4
#: The cells in a block. A cell costs more in a larger block, and a smaller one updates the state
#: more often.
_BLOCK = 32
#: A level is cut into blocks if it has this many cells, and the finest has twice as many. A short
#: grid has too little to gain from the states.
_LEAST_CUT = 128


class Convolution(NamedTuple):
    """The small matrix products of all levels. Their output holds the process, then the states."""

    #: For each product: where it goes, then the start and size of its state and of its increments.
    places: Array
    weights: Array  # (convolutions, products, columns, ROWS)

    def apply(self, convolution: Value, increments: Rows, process: Rows) -> None:
        """Write the grid's process on every level."""
        for product in loop(0, self.places.shape[0]):
            target, state, rank, first, count = (self.places[product, at] for at in range(5))
            weights = self.weights[convolution, product]
            totals = [Variable(weights.zeros()) for _ in range(ROWS)]
            for inputs, start, stop in (
                (process.shifted(state), 0, rank),
                (increments.shifted(first - rank), rank, rank + count),
            ):
                for column in loop(start, stop):
                    for row, total in enumerate(totals):
                        total.value += inputs[column] * weights[column, row]
            for row, total in enumerate(totals):
                process[target + row] = total.value


def _blocks(weights: Floats, size: int, dtype: str) -> Iterator[tuple[Floats, Floats]]:
    """Yield the matrices from each block's state and increments to its cells and its next state."""
    cells = weights.shape[-1]
    reach = weights[:, :, :0]  # the state's weights on this block's cells and all later ones
    for start in range(0, cells, size):
        both = np.concatenate([reach, weights[:, start:, start : start + size]], axis=2)
        to_cells, later = both[:, :size], both[:, size:]
        to_state = later
        if later.size:
            _, singular_values, right_vectors = np.linalg.svd(np.linalg.qr(later, mode="r"))
            rank = (
                (singular_values > 4 * np.finfo(dtype).eps * singular_values[:, :1])
                .sum(axis=1)
                .max()
            )
            to_state = right_vectors[:, : round_up(int(rank), ROWS)]
        reach = later @ to_state.mT
        yield to_cells, to_state


def laid_out(levels: Sequence[Floats], starts: Ints, dtype: str) -> Convolution:
    """Return the products for each level's weights, whose cells begin at `starts`."""
    places = []
    parts = []
    for first, weights in zip(starts.tolist(), levels, strict=False):
        if padding := -weights.shape[-1] % ROWS:
            weights = np.pad(weights, ((0, 0), (0, padding), (0, padding)))
        cells = weights.shape[-1]
        state = int(starts[-1])
        rank = 0
        is_cut = cells >= _LEAST_CUT and levels[0].shape[-1] >= 2 * _LEAST_CUT
        for to_cells, to_state in _blocks(weights, _BLOCK if is_cut else cells, dtype):
            size = to_cells.shape[1]
            following = state + rank
            inputs = (state, rank, first)
            places += [(first + row, *inputs, row + ROWS - 1) for row in range(0, size, ROWS)]
            places += [
                (following + row, *inputs, size) for row in range(0, to_state.shape[1], ROWS)
            ]
            parts += [to_cells, to_state]
            first = first + size
            state = following
            rank = to_state.shape[1]
    shape = len(levels[0]), len(places), max(part.shape[2] for part in parts), ROWS
    packed = np.zeros(shape, dtype)
    done = 0
    for part in parts:
        rows = part.shape[1] // ROWS
        columns = part.shape[2]
        packed[:, done : done + rows, :columns] = part.reshape(len(part), rows, ROWS, columns).mT
        done += rows
    return record(Convolution, places=np.array(places), weights=packed)


def process_rows(convolution: Convolution) -> int:
    """Return the rows that the process and the states take."""
    return int(np.asarray(convolution.places)[:, 0].max()) + ROWS
