"""The averaged scheme's kernels. The readable version is schemes/averaged/arrays.py.

A vector's lanes hold one Sobol point under different scramblings. A *group* of samples is drawn
once, and then serves every scenario while it is still in the cache. Equation numbers are those of
docs/averaged.md.
"""

from typing import Any, NamedTuple

from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.convolution import Convolution
from roughpricer.backends.numba.functions import (
    exp,
    exp2_pair,
    expm1,
    look_up_pair,
    quantile,
    quantile_terms,
)
from roughpricer.backends.numba.terminal import Strikes, VectorDistribution
from roughpricer.backends.numba.vectors import (
    FLOAT64,
    LANES,
    Array,
    Rows,
    Value,
    Variable,
    loop,
    when,
)
from roughpricer.model.black import TINY_TOTAL_VOL
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.paths.terminal import TILTS
from roughpricer.schemes.averaged.plan import CONTROLS_PER_LEVEL, CellCoefficients, LinkCoefficients

#: The samples in a group. `Backend.averaged_moments` promises blocks that are multiples of it.
GROUP = 256
#: Variables and controls whose products are summed at once. Both are padded to fit.
PRODUCT_ROWS, PRODUCT_COLUMNS = 2, 3


class Driver(NamedTuple):
    """Sobol points, and the Brownian bridge that turns them into every level's increments."""

    words: Array  # the next point: (dimensions, scramblings)
    carries: Array  # what to XOR in when the index carries up to a bit: (bits, dimensions, ...)
    carry_bits: Array  # that bit, after each point
    places: Array  # each normal's target and two neighbours
    weights: Array  # of the two neighbours and of the normal, in the target
    cell_edges: Array  # each cell's first and last edge on the finest grid, for all levels
    cell_scales: Array  # one over the root of its width
    path: Array  # scratch for W on the finest grid

    def draw(self, sample: Value, increments: Rows) -> None:
        """Write the increments of a vector of samples, and move their words to the next point."""
        lane = sample & (SCRAMBLINGS - 1)
        path = Rows(self.path)
        carries = self.carries[self.carry_bits[sample // SCRAMBLINGS]]
        normals = increments  # until the bridge is built
        for dimension in loop(0, self.words.shape[0]):
            words = self.words[dimension].load(lane)
            self.words[dimension].store(lane, words ^ carries[dimension].load(lane))
            # In two short loops, the processor overlaps more of their turns.
            normals[dimension], path[dimension + 1] = quantile_terms(words, self.path.kind)
        for dimension in loop(0, self.words.shape[0]):
            normals[dimension] = quantile(normals[dimension], path[dimension + 1])
        for dimension in loop(0, self.places.shape[0]):
            target, left, right = (self.places[dimension, at] for at in range(3))
            weights = self.weights[dimension]
            known = path[left] * weights[0] + normals[dimension] * weights[2]
            path[target] = known + path[right] * weights[1]
        for cell in loop(0, self.cell_edges.shape[0]):
            first, last = self.cell_edges[cell, 0], self.cell_edges[cell, 1]
            increments[cell] = (path[last] - path[first]) * self.cell_scales[cell]

    @property
    def end(self) -> Value:
        """W(1) of the last vector drawn."""
        return Rows(self.path)[self.places[0, 0]]


class Scenarios(NamedTuple):
    """A plan's arrays, with the cells of all levels in one row."""

    level_starts: Array  # (levels + 1,)
    convolution: Convolution
    convolutions: Array  # each scenario's set of weights, and whether the one before differs
    coefficients: Array  # (scenarios, cells, CellCoefficients)
    constants: Array  # a / 2 in base 2, rho, and one over the root of E[Q]
    table_sets: Array
    tables: Array  # under a link, (sets, cells, nodes * 4); else it has one axis, and is empty

    def convolve(self, scenario: Value, increments: Rows, process: Rows) -> None:
        """Apply equation (1), unless the scenario before had the same weights."""
        with when(scenario.constant(0) < self.convolutions[scenario, 1]):
            self.convolution.apply(self.convolutions[scenario, 0], increments, process)

    def path_sums(
        self,
        scenario: Value,
        first: Value,
        stop: Value,
        increments: Rows,
        process: Rows,
        vols: Rows,
    ) -> list[list[Value]]:
        """Return the five sums of equation (9) over some cells, for a path and its mirror image."""
        if len(self.tables.shape) > 1:
            return self._linked_sums(scenario, first, stop, increments, process)
        coefficients = self.coefficients[scenario]
        vol_of_vol = self.constants[scenario, 0]

        def coefficients_of(cell: Value) -> Any:
            columns = range(len(CellCoefficients._fields))
            return CellCoefficients._make(coefficients[cell, at] for at in columns)

        # Three short loops keep their values in registers, where one long loop would not.
        noises = [Variable(coefficients.zeros()) for _ in range(2)]
        for cell in loop(first, stop):
            of_cell = coefficients_of(cell)
            held = vols.shifted((cell - first) * 2)
            move = increments[cell] * of_cell.noise
            for mirror, power in enumerate(exp2_pair(process[cell] * vol_of_vol)):
                held[mirror] = vol = power * of_cell.scale
                noises[mirror].value += vol * move
        pair = []
        for mirror, sign in enumerate((1, -1)):  # the sign of its increments
            shared, orthogonal, variance_term, skew_term = (
                Variable(coefficients.zeros()) for _ in range(4)
            )
            for cell in loop(first, stop):
                of_cell = coefficients_of(cell)
                vol = vols[(cell - first) * 2 + mirror]
                square = vol * vol
                feedback = increments[cell] * of_cell.feedback
                shared.value += square * of_cell.shared_variance
                orthogonal.value += square * of_cell.orthogonal_variance
                leverage = vol * of_cell.leverage
                variance_term.value += square * (
                    feedback + leverage if mirror else feedback - leverage
                )
                skew_term.value += square * vol * of_cell.skew
            noise = noises[mirror].value * sign
            pair.append(
                [noise, shared.value, orthogonal.value, variance_term.value * sign, skew_term.value]
            )
        return pair

    def _linked_sums(
        self, scenario: Value, first: Value, stop: Value, increments: Rows, process: Rows
    ) -> list[list[Value]]:
        coefficients = self.coefficients[scenario]
        tables = self.tables[self.table_sets[scenario]]
        pair = [[Variable(coefficients.zeros()) for _ in range(5)] for _ in range(2)]
        for cell in loop(first, stop):
            columns = range(len(LinkCoefficients._fields))
            of_cell: Any = LinkCoefficients._make(coefficients[cell, at] for at in columns)
            read = look_up_pair(tables[cell], process[cell] * of_cell.reach, 4)
            for sign, sums, (variance, vol, leverage, feedback) in zip(
                (1, -1), pair, read, strict=True
            ):
                move = increments[cell] * sign
                square = vol * vol
                terms = (
                    vol * move * of_cell.noise,
                    square * of_cell.shared_variance,
                    variance * of_cell.variance - square * of_cell.correlated,
                    feedback * move * of_cell.feedback - leverage * of_cell.leverage,
                    leverage * of_cell.leverage - feedback * vol * of_cell.skew,
                )
                for total, term in zip(sums, terms, strict=True):
                    total.value += term
        for _, _, orthogonal, *_ in pair:
            orthogonal.value = orthogonal.value.at_least(0)
        return [[total.value for total in sums] for sums in pair]


def _distribution(sums: list[Value], rho: Value) -> VectorDistribution:
    """Return the final spot's distribution, given a path's five sums."""
    noise, shared, orthogonal, *corrections = sums
    total_vol = (orthogonal + TINY_TOTAL_VOL**2).call("sqrt")
    return VectorDistribution(noise * rho - shared * (rho * rho * 0.5), total_vol, corrections)


def _controls(
    sums: list[Value], distribution: VectorDistribution, rho: Value, scale: Value
) -> list[Value]:
    """Return the control variates of equation (11). `scale` is one over the root of E[Q]."""
    noise, shared, orthogonal, *_ = sums
    square = scale * scale
    noise = noise * scale
    variance = shared * square
    return [
        orthogonal * square + variance * (rho * rho) - 1,
        noise,
        expm1(distribution.log_forward) * scale,
        distribution.forward * distribution.both_terms * square,
        *(exp(noise * tilt - variance * (tilt * tilt / 2)) - 1 for tilt in TILTS),
    ]


class Buffers(NamedTuple):
    """Scratch for one group. `increments` and `processes` have a row for each of its vectors."""

    increments: Array
    processes: Array
    variables: Array  # (variables, GROUP)
    vols: Array


def _add_moments(
    variables: Array, count: Value, rows: Value, regressors: Value, out: Array
) -> None:
    """Add a group's variables to the flat `Moments` in `out`."""
    for row in loop(0, rows):
        squares = Variable(out.zeros())
        for column in loop(0, count, LANES):
            value = variables[row].load(column).to(FLOAT64)
            place = row * SCRAMBLINGS + (column & (SCRAMBLINGS - 1))
            out.store(place, out.load(place) + value)
            squares.value += value * value
        out[rows * SCRAMBLINGS + row] += squares.value.total()

    # The products with the regressors, a small tile at a time, so that the sums stay in registers.
    for row in loop(0, rows, PRODUCT_ROWS):
        for control in loop(0, regressors, PRODUCT_COLUMNS):
            pairs = [(i, j) for i in range(PRODUCT_ROWS) for j in range(PRODUCT_COLUMNS)]
            totals = [Variable(variables.zeros()) for _ in pairs]
            for column in loop(0, count, LANES):
                for (i, j), total in zip(pairs, totals, strict=True):
                    left = variables[row + i].load(column)
                    total.value += left * variables[control + j].load(column)
            for (i, j), total in zip(pairs, totals, strict=True):
                with when((row + i < rows) & (control + j < regressors)):
                    place = rows * (SCRAMBLINGS + 1) + (row + i) * regressors + control + j
                    out[place] += total.value.total().to(FLOAT64)


@kernel
def option_moments(
    count: Value,
    block: Value,
    driver: Driver,
    scenarios: Scenarios,
    strikes: Strikes,
    buffers: Buffers,
    out: Array,
) -> None:
    """Add the `Moments` of `count` samples to `out[block, scenario]`."""
    levels = scenarios.level_starts.shape[0] - 1
    strike_count = strikes.logs.shape[1]
    variables = buffers.variables
    regressors = levels * CONTROLS_PER_LEVEL + 2

    def write_variables(scenario: Value, column: Value) -> None:
        increments = Rows(buffers.increments[column // LANES])
        process = Rows(buffers.processes[column // LANES])
        scenarios.convolve(scenario, increments, process)

        def write(row: Value, pair: list[Value]) -> None:
            variables[row].store(column, (pair[0] + pair[1]) * 0.5)

        rho = scenarios.constants[scenario, 1]
        scale = scenarios.constants[scenario, 2]
        for level in loop(0, levels):
            first = scenarios.level_starts[level]
            stop = scenarios.level_starts[level + 1]
            pair = scenarios.path_sums(
                scenario, first, stop, increments, process, Rows(buffers.vols)
            )
            distributions = [_distribution(sums, rho) for sums in pair]
            by_path = (
                _controls(*path, rho, scale) for path in zip(pair, distributions, strict=True)
            )
            for at, both in enumerate(zip(*by_path, strict=True)):
                write(level * CONTROLS_PER_LEVEL + (2 + at), list(both))
            for strike in loop(0, strike_count):
                option = [part[scenario, strike] for part in strikes]
                write(
                    regressors + strike * levels + level,
                    [distribution.option(*option) for distribution in distributions],
                )
            write(
                regressors + strike_count * levels + level,
                [distribution.digital() for distribution in distributions],
            )

    for group in loop(0, count, GROUP):
        size = (count - group).at_most(GROUP)
        for column in loop(0, size, LANES):
            driver.draw(group + column, Rows(buffers.increments[column // LANES]))
            variables[0].store(column, variables.zeros() + 1)
            variables[1].store(column, driver.end * driver.end - 1)
        for scenario in loop(0, strikes.logs.shape[0]):
            for column in loop(0, size, LANES):
                write_variables(scenario, column)
            rows = regressors + (strike_count + 1) * levels
            _add_moments(variables, size, rows, regressors, out[group // block, scenario])


@kernel
def period_sums(
    driver: Driver, scenarios: Scenarios, periods: Array, buffers: Buffers, out: Array
) -> None:
    """Write the five sums of each period to `out[row, mirror]`.

    Each level's rows go by scenario, sum and period. A row of `periods` holds a period's first
    cell, the cell after its last, its first row of `out`, and its level's number of periods.
    """
    increments = Rows(buffers.increments[0])
    process = Rows(buffers.processes[0])
    for column in loop(0, out.shape[2], LANES):
        driver.draw(column, increments)
        for scenario in loop(0, scenarios.constants.shape[0]):
            scenarios.convolve(scenario, increments, process)
            for period in loop(0, periods.shape[0]):
                cells = periods[period, 0], periods[period, 1]
                pair = scenarios.path_sums(
                    scenario, *cells, increments, process, Rows(buffers.vols)
                )
                for mirror, sums in enumerate(pair):
                    for at, value in enumerate(sums):
                        row = periods[period, 2] + (scenario * len(sums) + at) * periods[period, 3]
                        out[row, mirror].store(column, value)


@kernel
def increments(driver: Driver, scratch: Array, out: Array) -> None:
    """Write each cell's increment to `out[cell]`."""
    for column in loop(0, out.shape[1], LANES):
        driver.draw(column, Rows(scratch))
        for cell in loop(0, out.shape[0]):
            out[cell].store(column, Rows(scratch)[cell])
