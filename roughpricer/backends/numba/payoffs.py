"""The hybrid scheme's kernel for smiles: from each path's I and Q to the regression's sums.

The readable version is schemes/hybrid/payoffs.py.
"""

from typing import NamedTuple

from roughpricer.backends.numba.compiling import kernel
from roughpricer.backends.numba.functions import exp
from roughpricer.backends.numba.paths import Totals
from roughpricer.backends.numba.terminal import Strikes, VectorDistribution
from roughpricer.backends.numba.vectors import FLOAT64, LANES, Array, Rows, Value, loop
from roughpricer.model.black import TINY_TOTAL_VOL
from roughpricer.paths.terminal import TILTS
from roughpricer.schemes.hybrid.plan import CONTROLS_PER_LEVEL

#: Samples whose variables are held at once: few enough to stay in the first-level cache.
GROUP = 64


class Buffers(NamedTuple):
    """Scratch for a group's variables, and for each product's sum in every lane."""

    variables: Array
    lane_sums: Array


def _distribution(
    noise: Value, variance: Value, correlation: Value, like: Array
) -> VectorDistribution:
    """Return the final spot's distribution given I and Q: equation (M5) of docs/method.md."""
    log_forward = noise * correlation - variance * (correlation * correlation * 0.5)
    total_vol = (variance * (1 - correlation * correlation)).to(like.kind).call("sqrt")
    return VectorDistribution(log_forward.to(like.kind), total_vol.at_least(TINY_TOTAL_VOL))


def _controls(noise: Value, variance: Value, correlation: Value, total_vol: Value) -> list[Value]:
    """Return one level's control variates, each of mean 0: see (M6) of docs/method.md."""
    noise = noise * (1 / total_vol)
    variance = variance * (1 / (total_vol * total_vol))
    tilts = [correlation * total_vol, *map(total_vol.constant, TILTS)]
    martingales = [exp(noise * tilt - variance * (tilt * tilt * 0.5)) - 1 for tilt in tilts]
    return [variance - 1, noise, *martingales]


def _add_products(products: Array, variables: Array, sums: Rows) -> None:
    for product in loop(0, products.shape[0]):
        left, right = (Rows(variables, products[product, at] * (GROUP // LANES)) for at in (0, 1))
        total = sums[product]
        for part in range(GROUP // LANES):
            total += left[part] * right[part]
        sums[product] = total


@kernel
def sums(
    count: Value,
    simulated: Totals,
    correlation: Value,
    total_vols: Array,
    strikes: Strikes,
    products: Array,
    buffers: Buffers,
    out: Array,
    *,
    conditional: bool,
) -> None:
    """Write the sums of products of the regression's variables to `out[scenario]`.

    The variables are 1, the controls if `conditional`, and then each strike's option and the
    digital, on every level. `products` lists the pairs to multiply.
    """
    totals, ends = simulated
    variables = buffers.variables
    lane_sums = buffers.lane_sums
    strike_count = strikes.logs.shape[1]
    paths_per_sample = 2 if conditional else 1
    levels = totals.shape[1]
    first_payoff = levels * CONTROLS_PER_LEVEL + 2 if conditional else 1

    def write_vector(scenario: Value, group: Value, offset: Value) -> None:
        column = group + offset
        live = column.lane_numbers() < count

        def write(variable: Value | int, values: list[Value]) -> None:
            mean = sum(values[1:], values[0]).to(FLOAT64) * (1 / len(values))
            variables.store(offset + variable * GROUP, live.select(mean, 0))

        write(0, [correlation.constant(1)])
        if conditional:
            write(1, [ends.load(column) * ends.load(column) - 1])
        for level in loop(0, levels):
            paths = [
                (
                    totals[scenario, level, 0, antithetic].load(column),
                    totals[scenario, level, 1, antithetic].load(column),
                )
                for antithetic in range(paths_per_sample)
            ]
            if conditional:
                by_path = [_controls(*path, correlation, total_vols[scenario]) for path in paths]
                for number, pair in enumerate(zip(*by_path, strict=True)):
                    write(level * CONTROLS_PER_LEVEL + (2 + number), list(pair))
            distributions = [_distribution(*path, correlation, strikes.logs) for path in paths]
            for strike in loop(0, strike_count):
                option = [part[scenario, strike] for part in strikes]
                values = [
                    (distribution.option if conditional else distribution.payoff)(*option)
                    for distribution in distributions
                ]
                write(strike * levels + level + first_payoff, values)
            chances = [distribution.digital() for distribution in distributions]
            write(strike_count * levels + level + first_payoff, chances)

    for scenario in loop(0, totals.shape[0]):
        for product in loop(0, products.shape[0]):
            Rows(lane_sums)[product] = lane_sums.zeros()
        for group in loop(0, count, GROUP):
            for offset in loop(0, count.constant(GROUP), LANES):
                write_vector(scenario, group, offset)
            _add_products(products, variables, Rows(lane_sums))
        for product in loop(0, products.shape[0]):
            lanes = [lane_sums[product * LANES + lane] for lane in range(LANES)]
            while len(lanes) > 1:
                lanes = [a + b for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
            out[scenario][product] = lanes[0]
