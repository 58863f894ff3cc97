"""Nested time grids, and the Brownian bridge that fills them in from coarse to fine."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from roughpricer._arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Bridge:
    """The Brownian bridge construction of W at the edges, from independent normals.

    The first normals shape the whole path, which suits Sobol points, whose first coordinates are
    the most even (Caflisch, Morokoff and Owen, 1997). With W = 0 at edge 0, normal k gives::

        W[targets[k]] = weights[k] @ (W[neighbours[k, 0]], W[neighbours[k, 1]], normal k)
    """

    targets: Ints  # (cells,)
    neighbours: Ints  # (cells, 2)
    weights: Floats  # (cells, 3)


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells of any widths on [0, 1], in units of the maturity."""

    edges: Floats

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> Floats:
        """The cells' widths."""
        return np.diff(self.edges)

    def kept_edges(self, stride: int) -> Ints:
        """Return the indexes of every `stride`-th edge, and of the last."""
        return np.append(np.arange(0, self.cells, stride), self.cells)

    def coarsened(self, stride: int) -> "Grid":
        """Return the grid that joins each `stride` cells into one.

        For a power of two, its bridge is the start of this grid's, so both follow the same path.
        """
        return grid_of(self.edges[self.kept_edges(stride)])

    @cached_property
    def bridge(self) -> Bridge:
        """The bridge that draws the last edge, then multiples of ever smaller powers of two."""
        inner = np.arange(1, self.cells)
        strides = inner & -inner  # the largest power of two that divides each
        order = np.argsort(-strides, kind="stable")
        targets = inner[order]
        strides = strides[order]
        neighbours = np.column_stack([targets - strides, np.minimum(targets + strides, self.cells)])
        before = self.edges[targets] - self.edges[neighbours[:, 0]]
        after = self.edges[neighbours[:, 1]] - self.edges[targets]
        span = before + after
        weights = np.column_stack([after / span, before / span, np.sqrt(before * after / span)])
        return Bridge(
            np.append(self.cells, targets),
            np.vstack([[0, 0], neighbours]),
            np.vstack([[0.0, 0.0, 1.0], weights]),
        )

    @cached_property
    def bridge_matrix(self) -> Floats:
        """The matrix from the bridge's normals to the cells' increments, of unit variance."""
        bridge = self.bridge
        path = np.zeros((self.cells + 1, self.cells))
        for normal, target in enumerate(bridge.targets):
            path[target] = bridge.weights[normal, :2] @ path[bridge.neighbours[normal]]
            path[target, normal] = bridge.weights[normal, 2]
        return np.asarray(np.diff(path, axis=0) / np.sqrt(self.widths)[:, None])

    def __reduce__(self) -> tuple[object, ...]:
        # Only the edges travel to a worker, which keeps what it derives from them.
        return grid_of, (self.edges,)


def grid_of(edges: Floats) -> Grid:
    """Return the grid with these edges. Equal edges give one object, which caches its arrays."""
    return _shared_grid(np.asarray(edges, np.float64).tobytes())


@lru_cache(maxsize=32)
def _shared_grid(edges: bytes) -> Grid:
    return Grid(np.frombuffer(edges))


@lru_cache(maxsize=8)
def even_grid(cells: int) -> Grid:
    """Return cells of equal width."""
    return grid_of(np.linspace(0, 1, cells + 1))
