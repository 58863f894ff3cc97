"""One option of the projected scheme on one vector of paths, as its kernel traces it.

A name `in_x` holds the derivative of the option's value with respect to x.
"""

from functools import partial
from typing import NamedTuple

from roughpricer.backends.numba.functions import (
    add_table_derivatives,
    exp,
    look_up_with_slopes,
    scaled_tail,
)
from roughpricer.backends.numba.vectors import Array, Rows, Value, Variable, loop
from roughpricer.numerics.lookup import FURTHEST
from roughpricer.schemes.projected.payoff import (
    Functions,
    Payoff,
    linked_slopes,
    payoff_and_slopes,
    weighted_payoff,
)
from roughpricer.schemes.projected.plan import ROUTES, OptionConstants

#: Values kept for each cell under a link: its vol, and the slopes with respect to its place in the
#: table of the noise, the shared variance and the orthogonal variance.
READS = 4
_FUNCTIONS = Functions(
    exp=partial(exp, quick=True),
    sqrt=lambda x: x.call("sqrt"),
    scaled_tail=partial(scaled_tail, quick=True),
    is_positive=lambda x: (x.constant(0) < x).select(x.constant(1), 0),
)


class Smiles(NamedTuple):
    """A `ProjectedPlan`'s arrays, as the kernel takes them."""

    run_edges: Array
    weights: Array  # (runs, the past's and then the directions, lags), after some zeros
    centres: Array  # with no link, their exponentials
    drift: Array
    constants: Array
    tables: Array  # under a link, (smiles, cells, nodes * 4)
    route_gaps: Array


class Paths(NamedTuple):
    """A vector of paths, with a row for each cell."""

    increments: Rows  # and then the log of each path's weight
    blocks: Rows  # their sums over each block of cells that has one drift
    repeats: int
    vols: Rows  # over those at the centres; under a link, places in its tables
    reads: Rows  # under a link, READS rows for each cell, which its derivatives need again
    past: Rows
    directions: list[Rows]


class Sums(NamedTuple):
    """The arrays of `OptionSums`, which the kernel adds to."""

    by_scrambling: Array
    in_centres: Array
    in_drift: Array
    in_constants: Array
    in_directions: Array
    in_route_gaps: Array  # (smiles, strikes, routes, cells)
    in_tables: Array  # (smiles, strikes, cells, nodes * 4)


class _Option:
    """The base of `LognormalOption` and `LinkedOption`. `at` is the option's smile and strike."""

    def __init__(self, smiles: Smiles, at: tuple[Value, Value | int], paths: Paths) -> None:
        self._smiles = smiles
        self._at = at
        self._centres = smiles.centres[at]
        self._drift = smiles.drift[at]
        self._paths = paths
        self._z = paths.increments
        self._cells = self._drift.shape[0]
        fields = range(len(OptionConstants._fields))
        self._constants = OptionConstants._make(smiles.constants[at][field] for field in fields)

    def _totals(self, count: int) -> list[Variable]:
        return [Variable(self._drift.zeros()) for _ in range(count)]

    def _exponent(self, cell: Value) -> Value:
        """Return the log of a cell's vol, or its place in a link's table, less its centre."""
        past = self._paths.past[cell] * self._constants.loading
        exponent: Value = past + self._z[cell] * self._constants.own_weight
        return exponent

    def _log_weight(self) -> Value:
        """Return the log of each path's importance-sampling weight, but for its constant term."""
        log_weight = Variable(self._z[self._cells])
        repeats = self._paths.repeats
        for block in loop(0, self._cells // repeats):
            log_weight.value -= self._paths.blocks[block] * self._drift[block * repeats]
        return log_weight.value


class _Derivatives:
    """Adds an option's derivatives to its sums: first each cell's, and then the constants'."""

    def __init__(self, paths: Paths, payoff: Payoff, out: Sums) -> None:
        self._z = paths.increments
        self._payoff = payoff
        self._out = out
        self._changes = paths.past, paths.increments, *paths.directions
        totals = [Variable(out.in_centres.zeros()) for _ in self._changes]
        self._totals = totals
        self._in_loading, self.in_own_weight, *self._in_directions = totals

    def add_cell(self, cell: Value, in_exponent: Value, in_move: Value) -> None:
        self._out.in_centres[cell] += in_exponent.total()
        self._out.in_drift[cell] += (in_move - self._payoff.value * self._z[cell]).total()
        for total, change in zip(self._totals, self._changes, strict=True):
            total.value += in_exponent * change[cell]

    def add_constants(self, loading: Value, in_correlation: Value, in_shared: Value) -> None:
        in_constants = (  # in the order of `OptionConstants`
            self._in_loading.value,
            self.in_own_weight.value,
            in_correlation,
            in_shared,
            self._payoff.in_parity,
            self._payoff.value,  # the derivative in the log weight
        )
        for at, values in enumerate(in_constants):
            self._out.in_constants[at] += values.total()
        for at, total in enumerate(self._in_directions):
            self._out.in_directions[at] += total.value.total() * loading


class LognormalOption(_Option):
    """An option with no link: equations (3) to (5) of docs/projected.md."""

    def write_vols(self, start: Value, stop: Value) -> None:
        """Write the vols of some cells, which all the options of this one's smile share."""
        for cell in loop(start, stop):
            self._paths.vols[cell] = _FUNCTIONS.exp(self._exponent(cell))

    def _cell(self, cell: Value) -> tuple[Value, Value]:
        """Return a cell's vol, and what it multiplies in the noise."""
        move = self._z[cell] + (self._drift[cell] - self._constants.own_weight)
        return self._paths.vols[cell] * self._centres[cell], move

    def integrate(self, start: Value, stop: Value, integrals: Rows) -> None:
        """Add some cells to I and Q, which are the first two rows of `integrals`."""
        noise, variance = Variable(integrals[0]), Variable(integrals[1])
        for cell in loop(start, stop):
            vol, move = self._cell(cell)
            noise.value += vol * move
            variance.value += vol * vol
        integrals[0] = noise.value
        integrals[1] = variance.value

    def value(self, integrals: Rows, out: Sums | None) -> Value:
        """Return the value on each path, and add its derivatives to `out`, if that is given."""
        sums = integrals[0], integrals[1], self._log_weight()
        payoff, slopes = payoff_and_slopes(_FUNCTIONS, self._constants, *sums)
        if out is not None:
            derivatives = _Derivatives(self._paths, payoff, out)
            twice_in_variance = slopes.in_variance * 2
            for cell in loop(0, self._cells):
                vol, move = self._cell(cell)
                in_log_vol = vol * (slopes.in_noise * move + twice_in_variance * vol)
                in_move = slopes.in_noise * vol
                derivatives.add_cell(cell, in_log_vol, in_move)
                derivatives.in_own_weight.value -= in_move
            loading = self._constants.loading
            derivatives.add_constants(loading, slopes.in_correlation, slopes.in_shared)
        value: Value = payoff.value
        return value


class LinkedOption(_Option):
    """An option under a link: equations (5) and (7) of docs/projected.md."""

    def write_places(self) -> None:
        """Write the places in the tables, which all the options of this one's smile share."""
        for cell in loop(0, self._cells):
            self._paths.vols[cell] = self._exponent(cell)

    def _cell(self, cell: Value) -> tuple[Value, Value]:
        """Return the place in a cell's table, and the increment with its drift."""
        place = self._paths.vols[cell] + self._centres[cell]
        return place, self._z[cell] + self._drift[cell]

    def _route_densities(self) -> list[Value]:
        """Return the density under each route's drift, over that under this option's."""
        exponents = self._totals(ROUTES)
        gaps = self._smiles.route_gaps[self._at]
        for cell in loop(0, self._cells):
            for route, exponent in enumerate(exponents):
                exponent.value += (self._z[cell] - gaps[route, cell] * 0.5) * gaps[route, cell]
        return [_FUNCTIONS.exp(exponent.value) for exponent in exponents]

    def value(self, out: Sums | None) -> Value:
        """Return the value on each path, and add its derivatives to `out`, if that is given."""
        noise, shared, orthogonal = self._totals(3)
        for cell in loop(0, self._cells):
            place, move = self._cell(cell)
            table = self._smiles.tables[self._at[0], cell]
            values, (vol_slope, ito_slope, *variance_slopes) = look_up_with_slopes(table, place, 4)
            vol, ito_term, shared_variance, orthogonal_variance = values
            noise.value += vol * move - ito_term
            shared.value += shared_variance
            orthogonal.value += orthogonal_variance
            if out is not None:
                for at, read in enumerate((vol, vol_slope * move - ito_slope, *variance_slopes)):
                    self._paths.reads[cell * READS + at] = read
        sums = noise.value, shared.value, orthogonal.value.at_least(0), self._log_weight()
        payoff = weighted_payoff(_FUNCTIONS, self._constants, *sums)
        densities = self._route_densities()
        mixture = sum(densities[1:], densities[0])
        payoff = payoff.times(ROUTES / mixture)
        if out is not None:
            self._add_derivatives(payoff, noise.value, orthogonal.value, out)
            self._add_gaps(payoff.value, [density / mixture for density in densities], out)
        value: Value = payoff.value
        return value

    def _add_derivatives(self, payoff: Payoff, noise: Value, orthogonal: Value, out: Sums) -> None:
        derivatives = _Derivatives(self._paths, payoff, out)
        in_noise, in_shared, in_own = linked_slopes(_FUNCTIONS, self._constants, payoff, orthogonal)
        for cell in loop(0, self._cells):
            place, move = self._cell(cell)
            rates = [in_noise * move, -in_noise, in_shared, in_own]
            add_table_derivatives(out.in_tables[cell], place, rates)
            vol, *slopes = (self._paths.reads[cell * READS + at] for at in range(READS))
            in_place = in_noise * slopes[0] + in_shared * slopes[1] + in_own * slopes[2]
            in_place = (place.call("fabs") < FURTHEST).select(in_place, 0)
            derivatives.add_cell(cell, in_place, in_noise * vol)
        in_correlation = payoff.in_log_forward * noise
        derivatives.add_constants(self._constants.loading, in_correlation, self._drift.zeros())

    def _add_gaps(self, value: Value, chances: list[Value], out: Sums) -> None:
        """Add the derivatives in `route_gaps`, given the chance that each route drew the path."""
        gaps = self._smiles.route_gaps[self._at]
        for cell in loop(0, self._cells):
            for route, chance in enumerate(chances):
                in_gap = value * chance * (gaps[route, cell] - self._z[cell])
                out.in_route_gaps[route][cell] += in_gap.total()
