"""The variables of each estimand's regression on its control variates.

`payoff_sums.py` writes every payoff and control as a row of one array. A regression's variables are
weighted sums of those rows. This module lists the sums, forms them, and takes their moments.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Array, Floats, Ints
from roughpricer.numerics.arrays import sparse_rows
from roughpricer.schemes.blocks import Formula, GivenRows
from roughpricer.statistics.moments import Layout, Moments, block_moments
from roughpricer.valuation.estimands import Estimand

#: A sum of weights that is this small, beside the largest of them, is only their rounding.
_CANCELLED = 1e-12


class LevelRows(NamedTuple):
    """The indexes of the array's rows that hold one bump's results on one level."""

    values: Ints
    own_controls: Ints  # the contract's
    shared_controls: Ints  # the model's, which a bump of the market leaves as they are

    @property
    def controls(self) -> Ints:
        """The rows of the contract's controls, and then of the model's."""
        return np.concatenate([self.own_controls, self.shared_controls])


class Term(NamedTuple):
    """A bump's discounted weight, and its rows on each level."""

    weight: float
    levels: Sequence[LevelRows]


#: Some variables, each of which is a weighted sum of one row from every one of these arrays.
_Sums = list[tuple[float, Ints]]
_ONE: _Sums = [(1.0, np.zeros(1, np.int64))]


class Variables(NamedTuple):
    """The variables of an estimand's regressions, of which there is one for each *set*.

    A price or a Greek has one set, and bucket vegas have one for each bucket. A set's variables are
    the constant 1, the controls, and then the payoffs by row and by level. The constant and the
    controls are its `regressors`.
    """

    sums: list[_Sums]
    sets: int
    regressors: int
    #: So many of the last variables are absolute values, which tell how many paths carry a price.
    sizes: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        """The number of variables in a set, and of regressors among them."""
        return sum(len(terms[0][1]) for terms in self.sums) // self.sets, self.regressors


def variables_of(estimand: Estimand, terms: Sequence[Term], level_weights: Floats) -> Variables:
    """Return the variables of an estimand's regression, from the terms of its bumps."""
    if len(terms) > 1:
        return _of_difference(terms, level_weights)
    weight, levels = terms[0]
    values = np.stack([level.values for level in levels], axis=1)
    controls = [level.controls for level in levels]
    if not estimand.by_bucket:
        rows = np.concatenate(controls)
        sums = [_ONE, [(1.0, rows)], [(weight, np.append(values, values[0]))]]
        return Variables(sums, 1, 1 + len(rows), sizes=len(levels))
    # Each bucket's vega has a set of its own.
    by_bucket = np.stack(controls, axis=1).reshape(len(values), -1)
    sums = []
    for rows, vegas in zip(by_bucket, values, strict=True):
        sums += [_ONE, [(1.0, rows)], [(weight, vegas)]]
    return Variables(sums, len(values), 1 + by_bucket.shape[1])


def _of_difference(terms: Sequence[Term], level_weights: Floats) -> Variables:
    """Return a Greek's variables, whose payoff is a finite difference.

    Its controls are those of the unbumped model, and the same finite difference of all controls.
    """
    controls = [_ONE, [(1.0, terms[0].levels[0].controls)]]
    weighted = [term for term in terms if term.weight]
    # The differences are left small, so that the ridge drops one that is only rounding.
    largest = max(abs(term.weight) for term in weighted)
    for at in np.flatnonzero(level_weights).tolist():
        on_level = [(weight / largest, levels[at]) for weight, levels in weighted]
        controls += _merged([(weight, rows.own_controls) for weight, rows in on_level])
        controls += _merged([(weight, rows.shared_controls) for weight, rows in on_level])
    payoffs = [
        (weight, np.array([level.values[0] for level in levels])) for weight, levels in weighted
    ]
    return Variables([*controls, payoffs], 1, sum(len(sums[0][1]) for sums in controls))


def _merged(sums: _Sums) -> list[_Sums]:
    """Add the weights of equal rows. Leave out controls that cancel, as a model's do in delta."""
    totals: dict[bytes, tuple[float, Ints]] = {}
    for weight, rows in sums:
        before, _ = totals.get(rows.tobytes(), (0.0, rows))
        totals[rows.tobytes()] = before + weight, rows
    left = [(weight, rows) for weight, rows in totals.values() if abs(weight) > _CANCELLED]
    return [left] if left else []


def _computed(indexes: Ints, weights: Floats, signs: Floats, found: GivenRows) -> list[Array]:
    """Form the weighted sums of the rows, and take absolute values where `signs` is -1."""
    arrays = found.arrays
    variables = arrays.mixed(indexes, weights, found.values)
    return [arrays.xp.maximum(variables, variables * arrays.column(signs, variables))]


class Regressions:
    """The variables of some estimands that have one shape, and so are computed together."""

    def __init__(self, estimands: Sequence[Variables]) -> None:
        self._sets = [variables.sets for variables in estimands]
        self._variables, regressors = estimands[0].shape
        self._layout = Layout(regressors)
        self.rows = sum(self._sets) * self._variables
        self.size = sum(self._sets) * self._layout.size(self._variables)
        targets: list[int] = []
        sources = []
        weights = []
        signs = np.ones(self.rows)
        first = 0
        for variables in estimands:
            for sums in variables.sums:
                for weight, rows in sums:
                    targets += range(first, first + len(rows))
                    sources += rows.tolist()
                    weights += [weight] * len(rows)
                first += len(rows)
            signs[first - variables.sizes : first] = -1
        matrix = sparse_rows(np.array(targets), np.array(sources), np.array(weights), self.rows)
        self._formula = Formula[GivenRows](partial(_computed, *matrix, signs))

    def moments(self, found: GivenRows, block: int) -> Array:
        """Return the flat moments of all sets, with a row for each block."""
        xp = found.arrays.xp
        rows = self._formula(found)
        variables = xp.reshape(rows, (-1, self._variables, rows.shape[1]))
        moments = block_moments(found.arrays, variables, self._layout, block)
        return xp.reshape(moments, (-1, self.size))

    def split(self, sums: Floats) -> list[Moments]:
        """Return each estimand's moments, from a sum of those rows."""
        by_set = sums.reshape(sum(self._sets), -1)
        parts = np.split(by_set, np.cumsum(self._sets)[:-1])
        return [Moments.of(part, self._layout) for part in parts]
