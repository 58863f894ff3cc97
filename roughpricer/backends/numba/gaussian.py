"""The parts of the hybrid scheme's kernels that draw a vector's normals and Gaussian process."""

from typing import NamedTuple

from roughpricer.backends.numba.functions import box_muller
from roughpricer.backends.numba.vectors import (
    FLOAT32,
    INT32,
    LANES,
    Array,
    Index,
    Rows,
    Value,
    Variable,
    loop,
)
from roughpricer.numerics.stream import Component, threefry
from roughpricer.schemes.hybrid.covariance import MAX_KAPPA

#: Rows of zeros ahead of each buffer, so that lags need no test for the start of time.
LEAD = MAX_KAPPA
#: The dense factor is applied to this many rows at a time, and is padded to fit.
DENSE_ROWS = 8
#: Recursions that run at once: as many as the registers hold, with their decays and gains.
TERMS_PER_PASS = 6 if LANES == 32 else 3


class SampleVector(NamedTuple):
    """The consecutive samples in a vector's lanes, from `first` on, and their random stream."""

    seed: Value
    first: Value

    def words(self, component: Index, quad: Value) -> list[Value]:
        """Return the four random words that make the normals of four steps."""
        samples = self.first.lane_numbers()
        zero = self.seed.constant(0)
        key = [word.to(INT32) for word in (self.seed, self.seed >> 32, zero, zero)]
        counter = (samples, samples >> 32, quad, zero + component)
        return threefry([word.to(INT32).broadcast() for word in counter], key)

    def draw(self, out: Rows, component: Index, steps: Value, first_quad: Index = 0) -> None:
        """Fill `out` with normals. It needs rows for `steps` rounded up to a multiple of 4."""
        # The words wait in `out`, as two short loops keep their values in registers.
        kind = out.array.kind
        cast = Value.view if kind == FLOAT32 else Value.to
        for step in loop(0, steps, 4):
            words = self.words(component, (step >> 2) + first_quad)
            for at, word in enumerate(words):
                out[step + at] = cast(word, kind)
        for step in loop(0, steps, 2):
            radial, angular = (cast(out[step + at], INT32) for at in range(2))
            out[step], out[step + 1] = box_muller(radial, angular, kind)


class RecursiveFilter(NamedTuple):
    """The convolution (3.4) of the paper in O(steps), and the buffers that it works in.

    The first lags have the weights `head`. Later weights are fitted by a sum of exponentials, each
    of which is a recursion: state = decay * state + normal, and output += gain * state.
    """

    steps: Value
    head: Array
    decays: Array
    gains: Array
    near: Array  # the exact cells' weights on the residual normals
    dense: Array  # the exact scheme's triangular factor; empty for any other scheme
    buffers: Array

    @property
    def driver(self) -> Rows:
        """The driver's normals."""
        return Rows(self.buffers[0], LEAD)

    @property
    def extra(self) -> Rows:
        """A buffer for one more component's normals."""
        return Rows(self.buffers[1], LEAD)

    @property
    def process(self) -> Rows:
        """The Gaussian process on the grid. Row 0, time 0, is never written and stays 0."""
        return Rows(self.buffers[2], LEAD)

    def run(self, vector: SampleVector) -> None:
        """Draw the driver and the process."""
        driver = self.driver
        outputs = self.process.shifted(1)
        vector.draw(driver, Component.DRIVER, self.steps)
        first_tap = self.head[0]
        for step in loop(0, self.steps):
            outputs[step] = driver[step] * first_tap
        self._add_taps(self.head, driver, 1)
        for first in loop(0, self.decays.shape[0], TERMS_PER_PASS):
            self._add_recursions(first)
        for component in loop(0, self.near.shape[0]):
            vector.draw(self.extra, component + Component.RESIDUAL, self.steps)
            self._add_taps(self.near[component], self.extra, 0)
        for _ in loop(0, self.dense.shape[0].at_most(1)):  # once, if there is a dense factor
            vector.draw(self.extra, Component.RESIDUAL, self.steps)
            self._add_dense()

    def _add_taps(self, taps: Array, normals: Rows, first_lag: int) -> None:
        outputs = self.process.shifted(1)
        for lag in loop(first_lag, taps.shape[0]):
            tap = taps[lag]
            for step in loop(0, self.steps):
                outputs[step] += normals[step - lag] * tap

    def _add_recursions(self, first: Value) -> None:
        outputs = self.process.shifted(1)
        delayed = self.driver.shifted(-self.head.shape[0])
        terms = [
            (Variable(self.decays.zeros()), self.decays[first + term], self.gains[first + term])
            for term in range(TERMS_PER_PASS)
        ]
        for step in loop(0, self.steps):
            normal = delayed[step]
            total = outputs[step]
            for state, decay, gain in terms:
                state.value = state.value * decay + normal
                total += state.value * gain
            outputs[step] = total

    def _add_dense(self) -> None:
        outputs = self.process.shifted(1)
        for first in loop(0, self.steps, DENSE_ROWS):
            totals = [Variable(outputs[first + row]) for row in range(DENSE_ROWS)]
            for column in loop(0, (first + DENSE_ROWS).at_most(self.steps)):
                normal = self.extra[column]
                for row, total in enumerate(totals):
                    total.value += normal * self.dense[first + row, column]
            for row, total in enumerate(totals):
                outputs[first + row] = total.value
