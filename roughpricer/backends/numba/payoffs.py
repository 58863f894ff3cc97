"""Kernels that turn simulated paths into option values and sums."""

from typing import NamedTuple

import numpy as np

from roughpricer._arrays import Floats
from roughpricer.backends.euler_plan import CONTROLS_PER_LEVEL, TILTS
from roughpricer.backends.numba.compiling import kernel, record
from roughpricer.backends.numba.functions import exp, scaled_tail
from roughpricer.backends.numba.paths import Totals
from roughpricer.backends.numba.tracing import FLOAT64, LANES, Array, Rows, Value, loop
from roughpricer.model.black import TINY_DEVIATION, otm_sign

#: Samples whose variates are held at once: few enough to stay in the first-level cache.
GROUP = 64


class Strikes(NamedTuple):
    """Out-of-the-money options on a forward of 1, each array of shape (scenarios, strikes)."""

    logs: Array
    levels: Array
    signs: Array  # 1 for a call, and -1 for a put


def laid_out_strikes(log_strikes: Floats, dtype: str) -> Strikes:
    """Return log-strikes as kernels take them."""
    return record(
        Strikes,
        logs=log_strikes.astype(dtype, order="C"),
        levels=np.exp(log_strikes).astype(dtype, order="C"),
        signs=otm_sign(log_strikes).astype(dtype, order="C"),
    )


class Buffers(NamedTuple):
    """Room for a group's variates, and for each product's sum in every lane."""

    variates: Array
    lane_sums: Array


class _Law:
    """The law of S(T) on a path, and Black's formula under it."""

    def __init__(self, noise: Value, variance: Value, correlation: Value, like: Array) -> None:
        log_forward = noise * correlation - variance * (correlation * correlation * 0.5)
        deviation = (variance * (1 - correlation * correlation)).to(like.kind).call("sqrt")
        self._log_forward = log_forward.to(like.kind)
        self._forward = exp(self._log_forward)
        self._deviation = deviation.at_least(TINY_DEVIATION)
        self._precision = 1 / self._deviation

    def value(self, log_strike: Value, strike: Value, sign: Value, *, random: bool) -> Value:
        if not random:
            return ((self._forward - strike) * sign).at_least(0)
        lower = (self._log_forward - log_strike) * self._precision - self._deviation * 0.5
        # F n(d1) = K n(d2), so one exponential serves both tails.
        density = exp(lower * lower * -0.5) * strike
        legs = []
        for d, amount in ((lower + self._deviation, self._forward), (lower, strike)):
            tail = scaled_tail(d) * density
            legs.append((d * sign < 0).select(tail, amount - tail))
        return (legs[0] - legs[1]) * sign

    def chance_above_forward(self) -> Value:
        lower = self._log_forward * self._precision - self._deviation * 0.5
        tail = scaled_tail(lower) * exp(lower * lower * -0.5)
        return (lower < 0).select(tail, 1 - tail)


def _controls(noise: Value, variance: Value, correlation: Value, deviation: Value) -> list[Value]:
    noise = noise * (1 / deviation)
    variance = variance * (1 / (deviation * deviation))
    tilts = [correlation * deviation, *map(deviation.constant, TILTS)]
    martingales = [exp(noise * tilt - variance * (tilt * tilt * 0.5)) - 1 for tilt in tilts]
    return [variance - 1, noise, *martingales]


def _add_products(products: Array, variates: Array, sums: Rows) -> None:
    for product in loop(0, products.shape[0]):
        left, right = (Rows(variates, products[product, at] * (GROUP // LANES)) for at in (0, 1))
        total = sums[product]
        for part in range(GROUP // LANES):
            total += left[part] * right[part]
        sums[product] = total


@kernel
def sums(
    count: Value,
    simulated: Totals,
    correlation: Value,
    deviations: Array,
    strikes: Strikes,
    products: Array,
    buffers: Buffers,
    out: Array,
    *,
    conditional: bool,
) -> None:
    """Sum products of variates into `out[scenario]`."""
    totals, ends = simulated.integrals, simulated.driver_ends
    variates, lane_sums, strike_count = buffers.variates, buffers.lane_sums, strikes.logs.shape[1]
    paths_per_sample = 2 if conditional else 1
    levels = totals.shape[1]
    first_payoff = levels * CONTROLS_PER_LEVEL + 2 if conditional else 1

    def write_vector(index: Value, group: Value, offset: Value) -> None:
        column = group + offset
        live = column.lane_numbers() < count

        def write(variate: Value | int, values: list[Value]) -> None:
            mean = sum(values[1:], values[0]).to(FLOAT64) * (1 / len(values))
            variates.store(offset + variate * GROUP, live.select(mean, 0))

        write(0, [correlation.constant(1)])
        if conditional:
            write(1, [ends.load(column) * ends.load(column) - 1])
        for level in loop(0, levels):
            paths = [
                (
                    totals[index, level, 0, antithetic].load(column),
                    totals[index, level, 1, antithetic].load(column),
                )
                for antithetic in range(paths_per_sample)
            ]
            if conditional:
                by_path = [_controls(*path, correlation, deviations[index]) for path in paths]
                for number, pair in enumerate(zip(*by_path, strict=True)):
                    write(level * CONTROLS_PER_LEVEL + (2 + number), list(pair))
            laws = [_Law(*path, correlation, strikes.logs) for path in paths]
            for strike in loop(0, strike_count):
                option = [part[index, strike] for part in strikes]
                values = [law.value(*option, random=conditional) for law in laws]
                write(strike * levels + level + first_payoff, values)
            chances = [law.chance_above_forward() for law in laws]
            write(strike_count * levels + level + first_payoff, chances)

    for index in loop(0, totals.shape[0]):
        for product in loop(0, products.shape[0]):
            Rows(lane_sums)[product] = lane_sums.zeros()
        for group in loop(0, count, GROUP):
            for offset in loop(0, count.constant(GROUP), LANES):
                write_vector(index, group, offset)
            _add_products(products, variates, Rows(lane_sums))
        for product in loop(0, products.shape[0]):
            lanes = [lane_sums[product * LANES + lane] for lane in range(LANES)]
            while len(lanes) > 1:
                lanes = [a + b for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
            out[index][product] = lanes[0]
